import type { V1PersistentVolumeClaim } from '@kubernetes/client-node';
import { hasStatus } from '../kube/errors.ts';
import { boundPvOf } from './bound-volume.ts';
import type { Context } from './context.ts';
import { claimStep } from './decide.ts';
import { readVolume } from './persistent-volume.ts';
import { planResize } from './resize-plan.ts';

const MAX_CONFLICTS = 5;

/** Accepts or refuses a claim's new size. The kubelet and Kubernetes write the same status, so a conflict starts it over. */
export async function resize(context: Context, claim: V1PersistentVolumeClaim): Promise<void> {
  for (let attempt = 1; ; attempt++) {
    try {
      return await resizeOnce(context, claim);
    } catch (error) {
      if (attempt === MAX_CONFLICTS || !hasStatus(error, 409)) throw error;
    }
  }
}

async function resizeOnce(
  { client }: Context,
  { metadata = {}, spec }: V1PersistentVolumeClaim,
): Promise<void> {
  const claim = await client.claim(metadata);
  if (!claim || claimStep(claim) !== 'expand') return;
  const pv = await boundPvOf(client, claim);
  const volume = pv && readVolume(pv);
  if (!pv || !volume) return;

  const { writes, refusal } = planResize(claim, pv, volume.location);
  for (const write of writes) {
    await ('pvCapacity' in write
      ? client.patchVolume(spec?.volumeName, {
          metadata: { uid: pv.metadata?.uid },
          spec: { capacity: { storage: write.pvCapacity } },
        })
      : client.patchClaimStatus(metadata, {
          metadata: { resourceVersion: claim.metadata?.resourceVersion },
          status: write.claimStatus,
        }));
  }
  if (refusal) throw refusal;
}
