import type { Condition, Stop } from './condition.ts';

/** What the examinations of one mount have shown so far. */
export interface Verdict {
  condition: Condition;
  /** How many in a row have found it stopped. */
  stoppedRounds: number;
}

// A read that meets a reconnect can fail though nothing is wrong.
const DOUBTFUL = ['login', 'unreadable'];
const CONFIRMING_ROUNDS = 3;

export function judge(before: Verdict | undefined, found: Condition): Verdict {
  if (!('cause' in found)) return { condition: found, stoppedRounds: 0 };
  // Once someone has made room, only the error's traces are left, and they look like another fault.
  const keepsCause =
    before &&
    'cause' in before.condition &&
    before.condition.cause === 'full' &&
    ['write', 'filesystem'].includes(found.cause);
  return {
    condition: keepsCause ? before.condition : found,
    stoppedRounds: (before?.stoppedRounds ?? 0) + 1,
  };
}

/** Why the mount has stopped, once that is sure enough to end its pods for. */
export function confirmedStop({ condition, stoppedRounds }: Verdict): Stop | undefined {
  if (!('cause' in condition)) return undefined;
  return !DOUBTFUL.includes(condition.cause) || stoppedRounds >= CONFIRMING_ROUNDS ? condition : undefined;
}
