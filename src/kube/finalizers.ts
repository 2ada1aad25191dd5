import type { V1ObjectMeta } from '@kubernetes/client-node';
import { hasStatus, type KubeClient } from './client.ts';

// A merge leaves other finalizers alone, and the UID keeps it from a later object of the same name.

export async function addFinalizer(
  client: KubeClient,
  path: string,
  { uid }: V1ObjectMeta,
  finalizer: string,
): Promise<void> {
  await client.request('PATCH', path, { metadata: { uid, finalizers: [finalizer] } });
}

export async function removeFinalizer(
  client: KubeClient,
  path: string,
  { uid }: V1ObjectMeta,
  ...finalizers: string[]
): Promise<void> {
  try {
    await client.request('PATCH', path, {
      metadata: { uid, '$deleteFromPrimitiveList/finalizers': finalizers },
    });
  } catch (error) {
    if (!hasStatus(error, 404)) throw error;
  }
}
