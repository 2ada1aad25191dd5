import { setTimeout as sleep } from 'node:timers/promises';
import { Problem } from './errors.ts';
import { quote } from './text.ts';

/** What a long operation knows of its caller: whether it still waits, and how to tell it what goes on. */
export interface Progress {
  readonly signal: AbortSignal;
  readonly report: (activity: string) => void;
  /** Starts the caller's deadline again, if it has one. */
  readonly extend?: () => void;
  /** Says that the work now only waits for another machine. */
  readonly rest?: () => void;
}

/** For work that nobody watches or cancels. */
export const unattended: Progress = { signal: new AbortController().signal, report: () => undefined };

const TICK_MS = 250;

/**
 * A timer that does not count the time in which this process could not run. On a busy node, a plain one would go off
 * with the answer lying unread.
 */
export function patientTimer(limitMs: number, onLate: () => void): Disposable & { restart(): void } {
  let waitedMs = 0;
  const tickMs = Math.min(TICK_MS, limitMs);
  const timer = setInterval(() => {
    waitedMs += tickMs;
    if (waitedMs < limitMs) return;
    clearInterval(timer);
    onLate();
  }, tickMs);
  return { restart: () => (waitedMs = 0), [Symbol.dispose]: () => clearInterval(timer) };
}

/** Stops waiting for `work` after `limitMs`. The work itself goes on: a blocked system call cannot be recalled. */
export function within<T>(limitMs: number, work: Promise<T>, onLate: () => Error): Promise<T> {
  return new Promise((resolve, reject) => {
    const timer = patientTimer(limitMs, () => reject(onLate()));
    work.finally(timer[Symbol.dispose]).then(resolve, reject);
  });
}

/** Answers within `limitMs`. Late work is told through its signal to undo itself, and the error says where it stood. */
export function withDeadline<T>(limitMs: number, work: (progress: Progress) => Promise<T>): Promise<T> {
  const controller = new AbortController();
  let activity = 'waiting for an earlier call on this volume';
  return new Promise((resolve, reject) => {
    const timer = patientTimer(limitMs, () => {
      const seconds = Math.round(limitMs / 1000);
      const problem = new Problem('timeout', `not done after ${seconds} s: still ${activity}. Try again.`);
      controller.abort(problem);
      reject(problem);
    });
    const progress: Progress = {
      signal: controller.signal,
      report: (text) => (activity = text),
      extend: () => timer.restart(),
    };
    Promise.resolve(progress).then(work).finally(timer[Symbol.dispose]).then(resolve, reject);
  });
}

/** Waits so long, or until `signal`. */
export function pause(ms: number, signal: AbortSignal): Promise<void> {
  return sleep(ms, undefined, { signal }).catch(() => undefined);
}

/** Doubles with each failure up to `maxMs`, less up to a quarter so that retries spread out. */
export function backoffMs(failures: number, firstMs: number, maxMs: number): number {
  return Math.min(maxMs, firstMs * 2 ** (failures - 1)) * (1 - Math.random() / 4);
}

const unitMs = { s: 1000, m: 60_000, h: 3_600_000, d: 86_400_000, w: 604_800_000 };

/** Reads `90s`, `15m`, `1h30m`, `7d` or `2w`. `off` and `0` give 0. */
export function parseInterval(text: string, field?: string): number {
  if (text === 'off' || text === '0') return 0;
  if (!/^(\d{1,6}[smhdw]){1,4}$/.test(text)) {
    const subject = field ? `${field} is ${quote(text)}, which` : quote(text);
    const guess = /^\d{1,6}$/.test(text) ? `. Did you mean ${text}d?` : '';
    throw new Problem('invalid', `${subject} is not an interval: write 90s, 15m, 24h, 7d or off${guess}`);
  }
  return [...text.matchAll(/(\d+)(\D)/g)].reduce(
    (sum, [, count, unit]) => sum + Number(count) * unitMs[unit as keyof typeof unitMs],
    0,
  );
}

/** Waits for `work`, but not for long, and not for its failure to be dealt with. */
export async function briefly(limitMs: number, work: Promise<unknown>): Promise<void> {
  await within(limitMs, work, () => new Error('late')).catch(() => undefined);
}
