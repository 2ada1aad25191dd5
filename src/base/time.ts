import { setTimeout as sleep } from 'node:timers/promises';
import { Problem } from './errors.ts';
import { quote } from './text.ts';

/** What a long operation knows of its caller: whether it still waits, and how to tell it what goes on. */
export interface Progress {
  readonly signal: AbortSignal;
  readonly report: (activity: string) => void;
}

/** For work that nobody watches or cancels. */
export const unattended: Progress = { signal: new AbortController().signal, report: () => undefined };

/** Stops waiting for `work` after `limitMs`. The work itself goes on: a blocked system call cannot be recalled. */
export async function within<T>(limitMs: number, work: Promise<T>, onLate: () => Error): Promise<T> {
  let timer: NodeJS.Timeout | undefined;
  const late = new Promise<never>((_, reject) => {
    timer = setTimeout(() => reject(onLate()), limitMs);
  });
  try {
    return await Promise.race([work, late]);
  } finally {
    clearTimeout(timer);
  }
}

/** Answers within `limitMs`. Late work is told through its signal to undo itself, and the error says where it stood. */
export function withDeadline<T>(limitMs: number, work: (progress: Progress) => Promise<T>): Promise<T> {
  const controller = new AbortController();
  let activity = 'waiting for an earlier call on this volume';
  const progress: Progress = { signal: controller.signal, report: (text) => (activity = text) };
  return within(limitMs, work(progress), () => {
    const seconds = Math.round(limitMs / 1000);
    const problem = new Problem('timeout', `not done after ${seconds} s: still ${activity}. Try again.`);
    controller.abort(problem);
    return problem;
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
