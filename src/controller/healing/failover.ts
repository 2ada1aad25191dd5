import type { V1Node, V1PersistentVolume, V1Pod } from '@kubernetes/client-node';
import { ifValid, messageOf, Problem } from '../../base/errors.ts';
import type { KubeClient } from '../../kube/client.ts';
import { collections } from '../../kube/collections.ts';
import { listAll } from '../../kube/follow.ts';
import { boundPvOf } from '../bound-volume.ts';
import { rulesOf } from '../classes.ts';
import { readVolume } from '../persistent-volume.ts';
import type { HealingContext } from './context.ts';
import { couldFailOver, doubtAbout, unreachableSinceMs } from './failover-rules.ts';
import { requireMountable } from './fresh-mount.ts';
import { claimNamesOf, claimSubject, deletePod, listPodsOn, NODE_UNREACHABLE, podSubject } from './pods.ts';

interface Candidate {
  pod: V1Pod;
  pvs: V1PersistentVolume[];
  /** The longest `failoverAfter` of their classes. */
  afterMs: number;
}

/** Takes the pods that allow it from an unreachable node. Rejects while any has to wait. */
export async function failOver(
  context: HealingContext,
  nodeName: string,
  ownNodeName: string,
): Promise<void> {
  const pods = (await listPodsOn(context.client, nodeName)).filter(couldFailOver);
  const waits: unknown[] = [];
  for (const pod of pods) {
    const candidate = await findCandidate(context.client, pod);
    if (candidate)
      await movePod(context, candidate, ownNodeName).catch((error: unknown) => waits.push(error));
  }
  if (waits.length > 0) throw waits[0];
}

async function movePod(
  { client, events, warn, signal }: HealingContext,
  { pod, pvs, afterMs }: Candidate,
  ownNodeName: string,
): Promise<void> {
  const nodeName = pod.spec?.nodeName;
  const subjects = [podSubject(pod), ...pvs.map(claimSubject)];
  // The nodes are listed anew for each pod. An answer also shows that this controller is not the one that is cut off.
  const nodes: V1Node[] = [];
  await listAll(client, collections.nodes, ({ metadata, status }) =>
    nodes.push({ metadata: { name: metadata?.name }, status: { conditions: status?.conditions } }),
  );
  const sinceMs = unreachableSinceMs(nodes.find(({ metadata }) => metadata?.name === nodeName) ?? {});
  if (sinceMs === undefined || Date.now() - sinceMs < afterMs) throw new Problem('busy', 'it is too early');
  try {
    const doubt = doubtAbout(nodes, ownNodeName);
    if (doubt) throw new Problem('unreachable', doubt);
    for (const pv of pvs) await requireMountable(client, pv);
  } catch (error) {
    await warn(subjects, 'PodReplacementWaiting', `${nodeName} is unreachable, but ${messageOf(error)}`);
    throw error;
  }
  signal.throwIfAborted();
  if (!(await deletePod(client, pod, { cause: NODE_UNREACHABLE, force: true }))) return;
  const message = `${nodeName} has been unreachable for over ${afterMs / 1000} s: deleted the pod ${pod.metadata?.name}, so that the next one takes its volumes over`;
  for (const subject of subjects) void events.record(subject, 'Warning', 'PodFailedOver', message);
}

async function findCandidate(client: KubeClient, pod: V1Pod): Promise<Candidate | undefined> {
  const candidate: Candidate = { pod, pvs: [], afterMs: 0 };
  for (const name of claimNamesOf(pod)) {
    const claim = await client.claim({ namespace: pod.metadata?.namespace, name });
    const pv = await boundPvOf(client, claim);
    const afterMs = pv && (await failoverAfterMs(client, pv));
    if (!afterMs) return undefined;
    candidate.pvs.push(pv);
    candidate.afterMs = Math.max(candidate.afterMs, afterMs);
  }
  return candidate;
}

/** Read from the class as it is now, so that replacing a class changes it for the volumes that exist. 0 is off. */
async function failoverAfterMs(client: KubeClient, pv: V1PersistentVolume): Promise<number> {
  if (ifValid(() => readVolume(pv))?.location.volumeType !== 'image') return 0;
  return rulesOf(await client.storageClass(pv.spec?.storageClassName))?.failoverAfterMs ?? 0;
}
