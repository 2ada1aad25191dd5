import { setTimeout as sleep } from 'node:timers/promises';

export interface WaitOptions {
  timeoutMs?: number;
  /** By default a tenth of the time waited, from 0.1 to 2 s, since most polls start programs on a node. */
  intervalMs?: number;
}

type Falsy = false | undefined | null | '' | 0;

/** Thrown by a condition that can no longer come true. It ends the wait at once. */
export class HopelessError extends Error {}

/**
 * Polls until `condition` gives a truthy value, and returns that value. A condition that throws is
 * not met yet; its last error is reported if time runs out.
 */
export async function waitFor<T>(
  description: string,
  condition: () => T | Falsy | Promise<T | Falsy>,
  { timeoutMs = 300_000, intervalMs }: WaitOptions = {},
): Promise<T> {
  const startedMs = performance.now();
  for (;;) {
    let cause: unknown;
    try {
      const value = await condition();
      if (value) return value;
    } catch (error) {
      if (error instanceof HopelessError) throw error;
      cause = error;
    }
    const waitedMs = performance.now() - startedMs;
    if (waitedMs >= timeoutMs) {
      const detail = cause instanceof Error ? `: ${cause.message}` : '';
      throw new Error(`Waited ${timeoutMs / 1000} s for ${description}${detail}`, { cause });
    }
    await sleep(intervalMs ?? Math.min(2000, Math.max(100, waitedMs / 10)));
  }
}

/** Like `Promise.all`, but a failure is thrown only once nothing is left running behind the caller. */
export async function together<T extends readonly unknown[] | []>(
  tasks: T,
): Promise<{ -readonly [K in keyof T]: Awaited<T[K]> }> {
  await Promise.allSettled(tasks);
  return Promise.all(tasks);
}
