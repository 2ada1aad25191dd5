import type { V1PersistentVolume, V1Pod } from '@kubernetes/client-node';
import type { StoppedVolume } from '../../agent/health/stop-report.ts';
import { messageOf, Problem } from '../../base/errors.ts';
import type { KubeClient } from '../../kube/client.ts';
import type { Subject } from '../../kube/events.ts';
import { readVolume } from '../persistent-volume.ts';
import type { StoppedMount } from './backoff.ts';
import type { HealingContext } from './context.ts';
import { requireMountable } from './fresh-mount.ts';
import { claimSubject, controllerKindOf, deletePod, isClaimedBy, listPodsOn, podSubject } from './pods.ts';

interface User {
  pod: V1Pod;
  volumeName: string;
  /** Absent for an inline volume, and for another driver's PV. */
  pv: V1PersistentVolume | undefined;
}

/** Tells the pods and claims of a mount that has stopped, and replaces the pods once that will help. Rejects while it waits. */
export async function healStoppedVolume(
  context: HealingContext,
  nodeName: string,
  stopped: StoppedVolume,
): Promise<void> {
  const { client, events, warn, signal } = context;
  const users = await findUsers(client, nodeName, stopped);
  const advice = adviceFor(users, context);
  for (const user of users) {
    const message = `${user.volumeName} on ${nodeName}: ${stopped.message} ${advice ?? 'Its pods will be replaced.'}`;
    await warn(subjectsOf(user), 'VolumeStopped', message);
  }
  if (advice) return;

  const pvs = new Map(users.flatMap(({ volumeName, pv }) => (pv ? [[volumeName, pv]] : [])));
  const mountOf = (pv: V1PersistentVolume): StoppedMount => ({
    nodeName,
    holderId: stopped.holderId,
    isShared: readVolume(pv)?.location.volumeType === 'directory',
  });
  try {
    for (const [name, pv] of pvs) {
      if (context.backoff.remainingMs(name, mountOf(pv), performance.now()) > 0)
        throw new Problem(
          'busy',
          'it has stopped before, so each replacement waits longer, up to 30 minutes',
        );
      await requireMountable(client, pv);
    }
  } catch (error) {
    await warn(users.flatMap(subjectsOf), 'PodReplacementWaiting', messageOf(error));
    throw error;
  }

  signal.throwIfAborted();
  for (const [name, pv] of pvs) context.backoff.count(name, mountOf(pv), performance.now());
  for (const user of users) {
    if (!(await deletePod(client, user.pod, stopped))) continue;
    const message = `deleted the pod ${user.pod.metadata?.name}, so that the next one mounts ${user.volumeName} afresh`;
    for (const subject of subjectsOf(user)) void events.record(subject, 'Normal', 'PodReplaced', message);
  }
}

/** What a person has to do, if loopnas cannot do it. No pod can mount afresh while one keeps the dead mount. */
function adviceFor(users: User[], { replacesPods }: HealingContext): string | undefined {
  const task = 'delete all pods that have it on that node.';
  if (!replacesPods) return `Since --replace-pods is off, mend the cause and ${task}`;
  if (users.some(({ pod }) => !controllerKindOf(pod)))
    return `A pod with no controller has it, so mend the cause and ${task}`;
  if (users.some(({ pv }) => !pv)) return `A pod has it with no loopnas claim, so mend the cause and ${task}`;
  return undefined;
}

/** Takes the agent's word only for pods on its own node. */
async function findUsers(client: KubeClient, nodeName: string, { users }: StoppedVolume): Promise<User[]> {
  const pods = await listPodsOn(client, nodeName);
  const found: User[] = [];
  for (const { podUid, volumeName } of users) {
    const pod = pods.find(({ metadata }) => metadata?.uid === podUid && !metadata.deletionTimestamp);
    if (!pod || found.some((user) => user.pod === pod)) continue;
    const pv = await client.volume(volumeName);
    found.push({ pod, volumeName, pv: pv && isClaimedBy(pod, pv) && readVolume(pv) ? pv : undefined });
  }
  return found;
}

function subjectsOf({ pod, pv }: User): Subject[] {
  return [podSubject(pod), ...(pv ? [claimSubject(pv)] : [])];
}
