import { messageOf } from '../../base/errors.ts';
import { log } from '../../base/log.ts';

const running = new Set<string>();

/** Starts work that nobody waits for. One that is stuck on a dead share is not started again. */
export function startChore(name: string, chore: () => Promise<unknown>): void {
  if (running.has(name)) return;
  running.add(name);
  void chore()
    .catch((error: unknown) => log.warn(`${name} failed: ${messageOf(error)}`))
    .finally(() => running.delete(name));
}

/** Runs a round now, and again at each interval. */
export function repeat(intervalMs: number, round: () => void): void {
  round();
  setInterval(round, intervalMs).unref();
}
