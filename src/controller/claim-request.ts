import type { V1PersistentVolume, V1PersistentVolumeClaim, V1StorageClass } from '@kubernetes/client-node';
import { Problem } from '../base/errors.ts';
import { parseQuantity } from '../base/quantity.ts';
import type { KubeClient } from '../kube/client.ts';
import { paths } from '../kube/paths.ts';
import { parseClass } from '../volume/parameters.ts';
import type { CloneSource, VolumeRequest } from '../volume/provision.ts';
import { classNameOf, pvNameFor } from './decide.ts';
import { readVolume } from './persistent-volume.ts';
import { accessWithSecret } from './secrets.ts';

export async function readClass(client: KubeClient, claim: V1PersistentVolumeClaim): Promise<V1StorageClass> {
  const name = classNameOf(claim);
  const storageClass = await client.get<V1StorageClass>(paths.class(name));
  if (!storageClass) throw new Problem('missing', `StorageClass "${name}" does not exist: create it`);
  return storageClass;
}

/** Reads a claim and its class, and refuses what loopnas would not honour. */
export function parseClaim(claim: V1PersistentVolumeClaim, storageClass: V1StorageClass): VolumeRequest {
  const { metadata, spec } = claim;
  if (spec?.selector) {
    throw new Problem(
      'invalid',
      'the claim has a selector, which picks among existing PVs and cannot apply to a new one: remove spec.selector',
    );
  }
  if (spec?.volumeAttributesClassName) {
    throw new Problem('invalid', 'loopnas has no volume attributes: remove spec.volumeAttributesClassName');
  }
  const names = {
    pvName: pvNameFor(claim),
    claim: { namespace: metadata?.namespace ?? '', name: metadata?.name ?? '' },
  };
  return {
    ...names,
    volumeClass: parseClass(storageClass.parameters ?? {}, storageClass.mountOptions ?? [], names),
    storageClass: storageClass.metadata?.name,
    sizeBytes: parseQuantity('resources.requests.storage', spec?.resources?.requests?.storage ?? ''),
    accessModes: spec?.accessModes ?? [],
    block: spec?.volumeMode === 'Block',
  };
}

/** The volume that the claim is to be a clone of, if any. */
export async function findCloneSource(
  client: KubeClient,
  { metadata, spec }: V1PersistentVolumeClaim,
): Promise<CloneSource | undefined> {
  const reference = spec?.dataSourceRef ?? spec?.dataSource;
  if (!reference) return undefined;
  const { kind, name, apiGroup } = reference;
  if (kind !== 'PersistentVolumeClaim' || apiGroup) {
    throw new Problem(
      'invalid',
      `dataSource is a ${kind}, and loopnas can only clone a PersistentVolumeClaim: remove it, unless a volume populator serves that kind`,
    );
  }
  if ((spec?.dataSourceRef?.namespace ?? metadata?.namespace) !== metadata?.namespace) {
    throw new Problem(
      'invalid',
      "dataSourceRef names another namespace: a clone's source must be in its own",
    );
  }
  const original = await client.get<V1PersistentVolumeClaim>(paths.claim(metadata?.namespace, name));
  if (!original)
    throw new Problem(
      'missing',
      `dataSource names the claim "${name}", which does not exist in this namespace`,
    );
  const pvName = original.status?.phase === 'Bound' ? original.spec?.volumeName : undefined;
  const pv = pvName ? await client.get<V1PersistentVolume>(paths.volume(pvName)) : undefined;
  if (!pvName || !pv || pv.spec?.claimRef?.uid !== original.metadata?.uid) {
    throw new Problem('busy', `the clone waits for its dataSource, the claim "${name}", to be bound`);
  }
  const volume = readVolume(pv);
  if (!volume)
    throw new Problem('invalid', `dataSource names the claim "${name}", which is not a loopnas volume`);
  return {
    pvName,
    location: volume.location,
    access: await accessWithSecret(client, volume.location, volume.secret),
  };
}
