// Takes a move from phase to phase. Each can be killed and repeated.
import { randomUUID } from 'node:crypto';
import type { V1Secret } from '@kubernetes/client-node';
import { isProblem, messageOf } from '../../base/errors.ts';
import { formatReference } from '../../base/reference.ts';
import { pause } from '../../base/time.ts';
import type { Subject } from '../../kube/events.ts';
import type { Context, Services } from '../context.ts';
import { hasErrand } from '../movers/errand.ts';
import { perform } from '../perform.ts';
import type { Task } from '../work-queue.ts';
import { discardCopy, giveBack } from './back.ts';
import { copyAndHold, switchOver, tidy } from './forward.ts';
import { ClaimGone } from './plan.ts';
import { hasEnded, moveIn, MoveRecord, type Move } from './record.ts';

const TELL_MS = 1000;
/** Each costs the application a stop. */
const MOST_HOLDS = 3;
/** How long the record waits for someone to read how it ended. */
const ENDED_MS = 86_400_000;

export function moveTask(services: Services, secret: V1Secret): Task | undefined {
  const move = moveIn(secret);
  if (!move) return undefined;
  const name = `move ${formatReference(move.claim)}`;
  const record = new MoveRecord(services.client, move.claim);
  const step = { perform: carryOut, slow: 'Moving', failed: 'MoveInterrupted' };
  return {
    revision: JSON.stringify([move.isCancelled, move.restartsPods, move.endedAt]),
    volume: name,
    // A few copy at a time. One whose pods are waiting does not queue behind those.
    group: move.phase === 'copying' && !move.isCancelled ? 'move' : name,
    run: (signal) =>
      hasEnded(move)
        ? expire(record, move, signal)
        : perform(services, 'move', step, record, subjectOf(move), signal),
  };
}

async function carryOut(outer: Context, record: MoveRecord): Promise<void> {
  let [activity, told] = ['', ''];
  const report = (text: string): void => outer.progress.report((activity = text));
  const timer = setInterval(() => {
    const text = activity;
    if (text !== told)
      record.tell(text).then(
        () => (told = text),
        () => undefined,
      );
  }, TELL_MS);
  try {
    for (let move; (move = await record.read()) && !hasEnded(move);) {
      outer.progress.signal.throwIfAborted();
      await takeStep({ ...outer, progress: { ...outer.progress, report } }, record);
    }
  } catch (error) {
    if (!outer.progress.signal.aborted)
      await record.tell(`trying again, since ${messageOf(error)}`).catch(() => undefined);
    throw error;
  } finally {
    clearInterval(timer);
  }
}

async function takeStep(context: Context, record: MoveRecord): Promise<void> {
  const { phase, isCancelled } = record.move;
  if (phase === 'switching') return switchOver(context, record);
  if (phase === 'tidying') return end(context, record, 'done', await tidy(context, record));
  if (phase === 'returning') return goBack(context, record);
  if (isCancelled) return record.advance({ phase: 'returning' });
  try {
    await copyAndHold(context, record);
  } catch (error) {
    const { client, events, progress } = context;
    const { move } = record;
    if (progress.signal.aborted || !['copying', 'holding'].includes(move.phase)) throw error;
    const isLasting =
      error instanceof ClaimGone ||
      isProblem(error, 'invalid', 'range', 'full', 'unsupported', 'damaged', 'exists', 'denied');
    const hasMover = await hasErrand(client, 'copy', move.attempt);
    // With a mover at work, the fault was the controller's own. Otherwise no pod must wait for a repeat.
    if (!isLasting && (hasMover || move.phase === 'copying')) throw error;
    const failure = isLasting || move.holds >= MOST_HOLDS ? messageOf(error) : undefined;
    if (!failure) await events.record(subjectOf(move), 'Warning', 'MoveInterrupted', messageOf(error));
    await record.advance({ phase: 'returning', failure });
  }
}

async function goBack(context: Context, record: MoveRecord): Promise<void> {
  const hasClaim = await giveBack(context, record);
  await discardCopy(context, record);
  const { failure, isCancelled, oldPv, holds } = record.move;
  if (!hasClaim)
    return end(
      context,
      record,
      'failed',
      `someone has deleted the claim. Its PV ${oldPv.name} stays, as Retain`,
    );
  const state = `The claim still has its volume ${oldPv.name}`;
  if (isCancelled) return end(context, record, 'cancelled', `the move is cancelled. ${state}`);
  if (failure || holds >= MOST_HOLDS)
    return end(
      context,
      record,
      'failed',
      `${failure ?? `the last step was interrupted ${holds} times`}. ${state}`,
    );
  await record.advance({ phase: 'copying', attempt: randomUUID(), target: undefined, held: undefined });
}

async function end(
  { client, events }: Context,
  record: MoveRecord,
  phase: Move['phase'],
  message: string,
): Promise<void> {
  const subject = {
    kind: 'PersistentVolumeClaim',
    metadata: (await client.claim(record.move.claim))?.metadata,
  } as const;
  const reason = { done: 'Moved', cancelled: 'MoveCancelled' }[phase as string] ?? 'MoveFailed';
  if (subject.metadata)
    await events.record(subject, phase === 'failed' ? 'Warning' : 'Normal', reason, message);
  await record.advance({ phase, message, endedAt: new Date().toISOString() });
}

async function expire(record: MoveRecord, { endedAt = '' }: Move, signal: AbortSignal): Promise<void> {
  await pause(Math.max(0, Date.parse(endedAt) + ENDED_MS - Date.now()), signal);
  if (!signal.aborted) await record.remove();
}

function subjectOf({ claim, claimUid }: Move): Subject {
  return { kind: 'PersistentVolumeClaim', metadata: { ...claim, uid: claimUid } };
}
