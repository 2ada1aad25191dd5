// Sends a mover, and waits for it. A mover outlives whoever sent it, and a later caller with the same errand gets its result.
import type { V1OwnerReference, V1Secret } from '@kubernetes/client-node';
import * as z from 'zod';
import { isProblem, Problem } from '../../base/errors.ts';
import { ownNamespace } from '../../base/names.ts';
import { pause, type Progress } from '../../base/time.ts';
import { moverHostName } from '../../backup/locks.ts';
import type { KubeClient, Named } from '../../kube/client.ts';
import { hasStatus } from '../../kube/errors.ts';
import { ORDER_KEY, resultSchemas, type OrderOf, type ResultOf, type Task } from '../../mover/order.ts';
import { parseJson } from '../../volume/format/record.ts';
import {
  buildPod,
  endedAtMs,
  hasEnded,
  listOwnPods,
  ORDER_TYPE,
  outcomeOf,
  podNameOf,
  type HostVolume,
} from './pod.ts';

/** On an order: what tells one errand of its name from another, and the claim that it serves. */
const NOTE = 'loopnas.mover/errand';
const noteSchema = z.object({
  task: z.string(),
  revision: z.string(),
  claim: z.object({ namespace: z.string(), name: z.string(), uid: z.string() }).optional(),
});

const POLL_MS = { first: 500, later: 2000, urgent: 200, log: 5000 };
/** Whoever waits for a mover has seen its end by then. */
const UNCLAIMED_MS = 20_000;
/** A failure that a repeat would meet again, perhaps after hours of work, stands for this long. */
const LASTING_FAILURE_MS = 3_600_000;

export interface Errand<T extends Task> {
  /** Only one mover at a time has a task for one key. */
  key: string;
  revision: string;
  order: OrderOf<T> & { task: T };
  nodeName?: string;
  hostVolume?: HostVolume;
  /** The mover outlives neither of these. */
  claim?: Named & { uid?: string };
  owner?: V1OwnerReference;
  /** Whether pods are waiting for its end. */
  isUrgent?: () => boolean;
}

interface Sender {
  client: KubeClient;
  progress: Progress;
}

/** The orders that this process waits for, by name. */
export const awaited = new Set<string>();

/** The order stays until `use` has ended, so a kill before that does not cost the mover's work. */
export async function runErrand<T extends Task, R>(
  sender: Sender,
  errand: Errand<T>,
  use: (result: ResultOf<T>) => Promise<R>,
): Promise<R> {
  const { client, progress } = sender;
  const name = orderNameOf(errand.order.task, errand.key);
  awaited.add(name);
  try {
    const order = await place(sender, name, errand);
    const { outcome, atMs } = await awaitOutcome(sender, order, errand.isUrgent);
    if (stands(errand.order.task, outcome, atMs)) throw outcome as Problem;
    await using _order = {
      [Symbol.asyncDispose]: async () => void (progress.signal.aborted || (await withdraw(client, order))),
    };
    if (outcome instanceof Problem) throw outcome;
    return await use(resultSchemas[errand.order.task].parse(outcome.result) as ResultOf<T>);
  } finally {
    awaited.delete(name);
  }
}

export async function hasErrand(client: KubeClient, task: Task, key: string): Promise<boolean> {
  return Boolean(await client.secret({ namespace: ownNamespace(), name: orderNameOf(task, key) }));
}

/** For one whose errand takes more than a mover to set up. */
export async function requireNoLastingFailure(client: KubeClient, task: Task, key: string): Promise<void> {
  const order = await client.secret({ namespace: ownNamespace(), name: orderNameOf(task, key) });
  const pod = order && (await client.pod(podOf(order)));
  const outcome = pod && outcomeOf(pod);
  if (order && stands(task, outcome, endedAtMs(pod, order))) throw outcome as Problem;
}

/** Whether its mover makes a volume, whose result is wanted for as long as the claim waits. */
export function isFilling(task: string | undefined): boolean {
  return task === 'restore' || task === 'copy';
}

function stands(task: Task, outcome: unknown, atMs: number): boolean {
  return isFilling(task) && isProblem(outcome, 'range', 'invalid') && Date.now() - atMs < LASTING_FAILURE_MS;
}

/** Ends a mover if there is one, and waits until it has stopped or its node has had time to stop it. */
export async function recall(
  { client, progress }: Sender,
  task: Task,
  key: string,
  { waits = true } = {},
): Promise<void> {
  const order = await client.secret({ namespace: ownNamespace(), name: orderNameOf(task, key) });
  if (!order) return;
  await withdraw(client, order);
  for (let polls = 0; waits && polls < 40 && (await client.pod(podOf(order))); polls++)
    await pause(POLL_MS.first, progress.signal);
}

export async function withdraw(client: KubeClient, order: V1Secret): Promise<void> {
  const { metadata = {} } = order;
  const ignore = (error: unknown): void => {
    if (!hasStatus(error, 404, 409)) throw error;
  };
  await client.deletePod(podOf(order), {}).catch(ignore);
  await client.deleteSecret(metadata, { uid: metadata.uid }).catch(ignore);
}

/** Whether a mover has ended, and nobody seems to want its result. */
export async function isUnclaimed(
  client: KubeClient,
  order: V1Secret,
  forMs = UNCLAIMED_MS,
): Promise<boolean> {
  const pod = await client.pod(podOf(order));
  return outcomeOf(pod) !== undefined && Date.now() - endedAtMs(pod, order) > forMs;
}

/** What a mover has last said of its work. */
export async function readActivity(client: KubeClient, order: V1Secret): Promise<string | undefined> {
  const line = parseJson(await client.lastLogLine(podOf(order)).catch(() => ''));
  return z.object({ isActivity: z.literal(true), msg: z.string() }).safeParse(line).data?.msg;
}

export function noteOn({ metadata }: V1Secret): z.infer<typeof noteSchema> | undefined {
  return noteSchema.safeParse(parseJson(metadata?.annotations?.[NOTE] ?? '')).data;
}

/** Whether a lock's host is a mover of this cluster that is known to be over. One on a node that is out of touch is not. */
export async function hasMoverEnded(client: KubeClient, hostName: string): Promise<boolean> {
  const clusterUid = await clusterUidOf(client);
  if (!hostName.startsWith(moverHostName(clusterUid, ''))) return false;
  return (await listOwnPods(client)).every(
    (pod) =>
      hasEnded(pod) || moverHostName(clusterUid, pod.metadata?.ownerReferences?.[0]?.uid ?? '') !== hostName,
  );
}

export async function clusterUidOf(client: KubeClient): Promise<string> {
  return (await client.namespace('kube-system'))?.metadata?.uid ?? '';
}

async function place<T extends Task>(
  { client, progress }: Sender,
  name: string,
  errand: Errand<T>,
): Promise<V1Secret> {
  const { order, revision, claim } = errand;
  const note = {
    task: order.task,
    revision,
    claim: claim && { namespace: claim.namespace, name: claim.name, uid: claim.uid },
  };
  const metadata = {
    namespace: ownNamespace(),
    name,
    annotations: { [NOTE]: JSON.stringify(note) },
    ownerReferences: errand.owner && [errand.owner],
  };
  for (;;) {
    progress.signal.throwIfAborted();
    const earlier = await client.secret(metadata);
    if (earlier) {
      if (noteOn(earlier)?.revision === revision && (await client.pod(podOf(earlier)))) return earlier;
      progress.report('waiting for an earlier mover');
      // A copy that waits for its cue would never end.
      await (order.task === 'copy' || (await isUnclaimed(client, earlier))
        ? withdraw(client, earlier)
        : pause(POLL_MS.later, progress.signal));
      continue;
    }
    const [pods, clusterUid] = await Promise.all([listOwnPods(client), clusterUidOf(client)]);
    const body = { metadata, type: ORDER_TYPE, stringData: { [ORDER_KEY]: JSON.stringify(order) } };
    const placed = await client.createSecret(body).catch((error: unknown) => {
      if (!hasStatus(error, 409)) throw error;
    });
    if (!placed) continue;
    try {
      const lockAs = moverHostName(clusterUid, placed.metadata?.uid ?? '');
      await client.createPod(buildPod(placed, pods, { ...errand, lockAs }));
      return placed;
    } catch (error) {
      await withdraw(client, placed);
      throw error;
    }
  }
}

async function awaitOutcome(
  { client, progress }: Sender,
  order: V1Secret,
  isUrgent = (): boolean => false,
): Promise<{ outcome: { result: unknown } | Problem; atMs: number }> {
  const startedMs = performance.now();
  let readLogAtMs = startedMs;
  progress.report('starting a mover');
  for (;;) {
    const pod = await client.pod(podOf(order));
    const outcome = outcomeOf(pod);
    if (outcome) return { outcome, atMs: endedAtMs(pod, order) };
    if (pod?.status?.phase === 'Running' && performance.now() - readLogAtMs >= POLL_MS.log) {
      readLogAtMs = performance.now();
      const activity = await readActivity(client, order);
      if (activity) progress.report(activity);
    }
    const usualMs = performance.now() - startedMs < 60_000 ? POLL_MS.first : POLL_MS.later;
    await pause(isUrgent() ? POLL_MS.urgent : usualMs, progress.signal);
    progress.signal.throwIfAborted();
  }
}

function orderNameOf(task: Task, key: string): string {
  return `loopnas-${task}-${key}`;
}

function podOf(order: V1Secret): Named {
  return { namespace: order.metadata?.namespace, name: podNameOf(order) };
}
