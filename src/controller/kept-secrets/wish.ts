import { createHash } from 'node:crypto';
import type { V1OwnerReference, V1PersistentVolume } from '@kubernetes/client-node';
import { ifValid } from '../../base/errors.ts';
import { LOOPNAS, ownNamespace } from '../../base/names.ts';
import type { Reference } from '../../base/reference.ts';
import { SNAPSHOT_GROUP, type VolumeSnapshotContent } from '../../kube/snapshot-objects.ts';
import { pathIdentity } from '../../share/source.ts';
import { PROVISIONED_BY } from '../decide.ts';
import { keptSecretFor, nodeSecretsOf, readVolume, sealedSecretOf } from '../persistent-volume.ts';
import { annotatedSecret } from '../snapshots/access.ts';

/** What the Secret that the controller keeps for a PV or a VolumeSnapshotContent is to hold. It goes with its owner. */
export interface Wish {
  secret: Reference;
  owner: V1OwnerReference;
  /** The kubelet gives a FlexVolume only a Secret whose type is its driver's name. */
  type?: string;
  /** For the nodes, if the PV names the kept Secret. */
  node?: { login?: Reference; passphrases?: Reference; volume: string; namespace?: string };
  /** The login for the deletion, if it lies in a namespace that could be deleted first. */
  controller?: Reference;
}

export function wishOfVolume(pv: V1PersistentVolume): Wish | undefined {
  const { name = '', uid = '', annotations = {} } = pv.metadata ?? {};
  const sealed = sealedSecretOf(pv);
  const volume = (sealed ?? annotations[PROVISIONED_BY] === LOOPNAS) && ifValid(() => readVolume(pv));
  if (!volume) return undefined;
  const { source, subDir } = volume.location;
  const controller = ifElsewhere(volume.secret);
  const node = sealed && {
    ...nodeSecretsOf(pv),
    volume: pathIdentity(source, subDir),
    namespace: pv.spec?.claimRef?.namespace,
  };
  const owner = { apiVersion: 'v1', kind: 'PersistentVolume', name, uid };
  return (
    (node ?? controller) && {
      secret: sealed ?? keptSecretFor(name),
      owner,
      type: pv.spec?.flexVolume?.driver,
      node,
      controller,
    }
  );
}

export function wishOfContent(content: VolumeSnapshotContent): Wish | undefined {
  const { name = '', uid = '' } = content.metadata ?? {};
  const controller = content.spec.driver === LOOPNAS ? ifElsewhere(annotatedSecret(content)) : undefined;
  const owner = { apiVersion: `${SNAPSHOT_GROUP}/v1`, kind: 'VolumeSnapshotContent', name, uid };
  return controller && { secret: keptSecretFor(uid), owner, controller };
}

/** The Secrets that it is made from. */
export function originalsOf({ node, controller }: Wish): Reference[] {
  return [sealKeySecret(), node?.login, node?.passphrases, controller].filter((one) => one !== undefined);
}

/** Changes whenever the kept Secret must be written again. */
export function revisionOf(wish: Wish, versionOf: (original: Reference) => string | undefined): string {
  return createHash('sha256')
    .update(JSON.stringify([wish, originalsOf(wish).map(versionOf)]))
    .digest('base64url');
}

export function sealKeySecret(): Reference {
  return { namespace: ownNamespace(), name: 'loopnas-seal' };
}

function ifElsewhere(secret: Reference | undefined): Reference | undefined {
  return secret?.namespace === ownNamespace() ? undefined : secret;
}
