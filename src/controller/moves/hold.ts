// Keeps pods off a claim for the end of its move. Kubernetes starts no pod on a claim that is being deleted, and
// nobody can make another of its name. So the claim is deleted, and a finalizer keeps it in that state.
import type { V1PersistentVolumeClaim, V1Pod } from '@kubernetes/client-node';
import { Problem } from '../../base/errors.ts';
import { hasStatus } from '../../kube/errors.ts';
import { addFinalizer } from '../../kube/finalizers.ts';
import type { Context } from '../context.ts';
import { CopySpoilt } from '../copies/copy.ts';
import { describePods, usersOf } from '../copies/users.ts';
import { controllerKindOf, deletePod, MOVE } from '../healing/pods.ts';
import { ClaimGone, manifestOf, requireClaim } from './plan.ts';
import type { MoveRecord } from './record.ts';

export const MOVE_FINALIZER = 'loopnas/moving';
export const IN_USE_FINALIZER = 'kubernetes.io/pvc-protection';

/** Takes the next step towards a claim that is held and has no pods. True once it is so. */
export async function approachHold(
  context: Context,
  record: MoveRecord,
  hasCaughtUp: boolean,
): Promise<boolean> {
  const { client, progress } = context;
  const claim = await requireClaim(context, record.move).catch((error: unknown) => {
    throw error instanceof ClaimGone ? new CopySpoilt('busy', error.message) : error;
  });
  if (!hasCaughtUp) return false;
  const users = await usersOf(client, claim);
  if (record.move.phase === 'copying') {
    const obstacle = findObstacle(claim, users, record.move.restartsPods);
    if (obstacle) return (progress.report(obstacle), false);
    const { capacity, accessModes } = (await client.volume(record.move.oldPv.name))?.spec ?? {};
    const owners = users.flatMap(({ metadata }) => metadata?.ownerReferences ?? []);
    const statefulSets = owners.filter(({ kind }) => kind === 'StatefulSet').map(({ name }) => name);
    await record.advance({
      phase: 'holding',
      holds: record.move.holds + 1,
      held: manifestOf(claim),
      heldTerms: { capacity, accessModes },
      statefulSets,
    });
    return approachHold(context, record, true);
  }
  if (!claim.metadata?.deletionTimestamp)
    return (await hold(context, record), approachHold(context, record, true));
  if (!claim.metadata.finalizers?.includes(MOVE_FINALIZER))
    throw new CopySpoilt('busy', `someone has removed the claim's finalizer ${MOVE_FINALIZER}`);

  const running = users.filter(({ metadata }) => !metadata?.deletionTimestamp);
  if (running.some((pod) => !record.move.restartsPods || !controllerKindOf(pod)))
    throw new CopySpoilt('busy', `${describePods(running)} started at the last moment`);
  for (const pod of running) await deletePod(client, pod, { cause: MOVE });
  progress.report(
    users.length > 0 ? `waiting for ${describePods(users)} to end` : 'copying what has changed',
  );
  return users.length === 0;
}

function findObstacle(
  claim: V1PersistentVolumeClaim,
  users: V1Pod[],
  restartsPods: boolean,
): string | undefined {
  const [finalizer] = othersFinalizersOf(claim);
  if (finalizer)
    return `waiting for the claim's finalizer ${finalizer} to be removed, since the claim must be made anew`;
  const staying = users.filter((pod) => !restartsPods || !controllerKindOf(pod));
  if (staying.length === 0) return undefined;
  return `waiting for you to stop ${describePods(staying)}. The copy has caught up, so the rest is quick`;
}

async function hold(context: Context, record: MoveRecord): Promise<void> {
  const { client } = context;
  const { claim, claimUid, oldPv } = record.move;
  await retain(context, oldPv.name);
  await addFinalizer(client, 'claim', { ...claim, uid: claimUid }, MOVE_FINALIZER);
  const { metadata } = await requireClaim(context, record.move);
  const [finalizer] = othersFinalizersOf({ metadata });
  if (finalizer) throw new CopySpoilt('busy', `the claim got the finalizer ${finalizer} at the last moment`);
  if (!metadata?.finalizers?.includes(MOVE_FINALIZER))
    throw new Problem('busy', 'the claim lost its finalizer');
  await client.deleteClaim(claim, { uid: claimUid, resourceVersion: metadata.resourceVersion });
}

export function retain(context: Context, pvName: string): Promise<void> {
  return setReclaimPolicy(context, pvName, 'Retain');
}

export async function setReclaimPolicy({ client }: Context, pvName: string, policy: string): Promise<void> {
  await client
    .patchVolume(pvName, { spec: { persistentVolumeReclaimPolicy: policy } })
    .catch((error: unknown) => {
      if (!hasStatus(error, 404)) throw error;
    });
}

function othersFinalizersOf({ metadata }: V1PersistentVolumeClaim): string[] {
  return (metadata?.finalizers ?? []).filter((name) => name !== MOVE_FINALIZER && name !== IN_USE_FINALIZER);
}
