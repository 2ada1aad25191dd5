import type { V1ObjectMeta } from '@kubernetes/client-node';
import type { KubeClient } from './client.ts';
import { hasStatus } from './errors.ts';

type Kind = 'claim' | 'volume';

export function addFinalizer(
  client: KubeClient,
  kind: Kind,
  metadata: V1ObjectMeta,
  finalizer: string,
): Promise<void> {
  return patchMetadata(client, kind, metadata, { finalizers: [finalizer] });
}

export async function removeFinalizer(
  client: KubeClient,
  kind: Kind,
  metadata: V1ObjectMeta,
  ...finalizers: string[]
): Promise<void> {
  try {
    await patchMetadata(client, kind, metadata, { '$deleteFromPrimitiveList/finalizers': finalizers });
  } catch (error) {
    if (!hasStatus(error, 404)) throw error;
  }
}

/** A merge leaves other finalizers alone, and the UID keeps it from a later object of the same name. */
function patchMetadata(
  client: KubeClient,
  kind: Kind,
  metadata: V1ObjectMeta,
  change: object,
): Promise<void> {
  const patch = { metadata: { uid: metadata.uid, ...change } };
  return kind === 'claim' ? client.patchClaim(metadata, patch) : client.patchVolume(metadata.name, patch);
}
