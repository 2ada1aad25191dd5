import type { Condition } from './condition.ts';
import type { Stop } from './fault.ts';

/** What the examinations of one mount have shown so far. */
export interface Verdict {
  condition: Condition;
  /** How many examinations in a row have found the mount stopped. */
  stoppedRounds: number;
}

// A read that meets a reconnect can fail though nothing is wrong.
const DOUBTFUL = ['login', 'unreadable'];
const CONFIRMING_ROUNDS = 3;

export function judge(before: Verdict | undefined, found: Condition): Verdict {
  const causeBefore = before && 'cause' in before.condition ? before.condition.cause : undefined;
  // Refused logins are slowed down, so a check may time out behind them. That does not mean that the server is away.
  if (before && causeBefore === 'login' && found.state === 'away') return before;
  if (!('cause' in found)) return { condition: found, stoppedRounds: 0 };
  // Once someone has freed space on a full share, the volume that it stopped looks like one with a failed write.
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
