import { Problem } from '../../base/errors.ts';
import { referenceTo, type Reference } from '../../base/reference.ts';
import { quote } from '../../base/text.ts';
import type { NamedSnapshot } from '../../csi/snapshot-id.ts';
import type { KubeClient } from '../../kube/client.ts';
import type { VolumeSnapshotContent } from '../../kube/snapshot-objects.ts';
import type { ShareAccess } from '../../share/access.ts';
import type { SecretValues } from '../../share/credentials.ts';
import { classOfSource, listClasses } from '../classes.ts';
import { accessWithSecret } from '../secrets.ts';
import { DELETION_SECRET } from './api.ts';

const CSI = 'csi.storage.k8s.io/';

/** The Secret that a content names, as the snapshot controller wrote it from the class, or we from the PV. */
export function annotatedSecret({ metadata }: VolumeSnapshotContent): Reference | undefined {
  return secretAt(metadata?.annotations ?? {}, DELETION_SECRET);
}

/** The parameters of a content's class, which may only name Secrets. */
export async function readSnapshotClass(
  client: KubeClient,
  { spec: { volumeSnapshotClassName: name } }: VolumeSnapshotContent,
): Promise<Record<string, string>> {
  const { parameters = {} } = (name && (await client.snapshotClass(name))) || {};
  const unknown = Object.keys(parameters).find((key) => !key.startsWith(CSI));
  if (unknown === undefined) return parameters;
  throw new Problem(
    'invalid',
    `the VolumeSnapshotClass "${name}" has the parameter ${quote(unknown)}, and loopnas takes none but the standard Secrets: remove it`,
  );
}

/** The login is the content's, or its class's, or that of a StorageClass on the same share. */
export async function accessToSnapshot(
  client: KubeClient,
  content: VolumeSnapshotContent,
  snapshot: NamedSnapshot,
  spareLogin?: SecretValues,
): Promise<ShareAccess> {
  const ofClass = async (): Promise<Reference | undefined> => {
    const parameters = await readSnapshotClass(client, content);
    return (
      secretAt(parameters, `${CSI}snapshotter-secret`) ??
      secretAt(parameters, `${CSI}snapshotter-list-secret`)
    );
  };
  const ofShare = async (): Promise<Reference | undefined> => {
    const names = { pvName: snapshot.place.pvName, claim: referenceTo(content.spec.volumeSnapshotRef) };
    return classOfSource(await listClasses(client, names), snapshot.source)?.controllerSecret;
  };
  return accessWithSecret(
    client,
    snapshot,
    annotatedSecret(content) ?? (await ofClass()) ?? (await ofShare()),
    spareLogin,
  );
}

/** One with a `${…}` is left to the snapshot controller, which expands it into the annotations. */
function secretAt(fields: Record<string, string>, prefix: string): Reference | undefined {
  const [name, namespace] = [fields[`${prefix}-name`], fields[`${prefix}-namespace`]];
  return name && namespace && !`${name}${namespace}`.includes('$') ? { namespace, name } : undefined;
}
