import type { Condition } from './condition.ts';
import type { Stop } from './fault.ts';

/** What the examinations of one mount have shown so far. */
export interface Verdict {
  condition: Condition;
  /** How many have found it stopped since it last worked. */
  stoppedRounds: number;
}

// A read that meets a reconnect can fail though nothing is wrong.
const DOUBTFUL = ['login', 'unreadable'];
const CONFIRMING_ROUNDS = 3;

export function judge(before: Verdict | undefined, found: Condition): Verdict {
  const causeBefore = before && 'cause' in before.condition ? before.condition.cause : undefined;
  // Refused logins take turns, so one may outlast a call's patience.
  if (before && causeBefore === 'login' && found.state === 'away') return before;
  if (!('cause' in found)) return { condition: found, stoppedRounds: 0 };
  // Once someone has made room, only the error's traces are left, and they look like another fault.
  const keepsCause = before && causeBefore === 'full' && ['write', 'filesystem'].includes(found.cause);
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
