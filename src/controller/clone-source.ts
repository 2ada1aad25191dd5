import type { V1PersistentVolumeClaim } from '@kubernetes/client-node';
import { LOOPNAS } from '../base/names.ts';
import type { KubeClient } from '../kube/client.ts';
import { hasStatus } from '../kube/errors.ts';
import { addFinalizer, removeFinalizer } from '../kube/finalizers.ts';
import type { Context } from './context.ts';
import { CLAIM_FINALIZER, classNameOf, cloneSourceOf } from './decide.ts';

/** Keeps a pending clone's source from going. The clone gets its own finalizer first, so that the source's is removed whatever happens. */
export async function protectSource({ client }: Context, claim: V1PersistentVolumeClaim): Promise<void> {
  const { metadata = {} } = claim;
  const source = await findSource(client, claim);
  const finalizer = finalizerOf(claim);
  if (!source?.metadata || source.metadata.finalizers?.includes(finalizer)) return;
  const storageClass = await client.storageClass(classNameOf(claim));
  if (storageClass?.provisioner !== LOOPNAS) return;
  await addFinalizer(client, 'claim', metadata, CLAIM_FINALIZER);
  try {
    await addFinalizer(client, 'claim', source.metadata, finalizer);
  } catch (error) {
    // A source that is being deleted already takes no new finalizer.
    if (!hasStatus(error, 404, 422)) throw error;
  }
}

export async function releaseSource({ client }: Context, claim: V1PersistentVolumeClaim): Promise<void> {
  const { metadata } = (await findSource(client, claim)) ?? {};
  if (metadata?.finalizers?.includes(finalizerOf(claim)))
    await removeFinalizer(client, 'claim', metadata, finalizerOf(claim));
}

async function findSource(
  client: KubeClient,
  claim: V1PersistentVolumeClaim,
): Promise<V1PersistentVolumeClaim | undefined> {
  const name = cloneSourceOf(claim);
  return name ? client.claim({ namespace: claim.metadata?.namespace, name }) : undefined;
}

/** One for each clone, so that none can remove another's. */
function finalizerOf({ metadata }: V1PersistentVolumeClaim): string {
  return `loopnas/clone-${metadata?.uid}`;
}
