import { KeyedQueue } from '../base/keyed-queue.ts';

const THREADS_PER_SHARE = 8;
const queues = new KeyedQueue(THREADS_PER_SHARE);
const pings = new KeyedQueue(THREADS_PER_SHARE / 2);

/** Runs a call that can block on one share. */
export type ShareQueue = <T>(blockingCall: () => Promise<T>) => Promise<T>;

/**
 * A call on a dead share blocks a pool thread until the server returns. Each share may take only a
 * few of the pool's 192, and its other calls wait here, so the rest of the process goes on.
 * A call in a queue must not wait for another one.
 */
export function queueOf(shareIdentity: string): ShareQueue {
  return (blockingCall) => queues.run(shareIdentity, blockingCall);
}

/** For asking whether the server is there. Behind slow calls that would run out of time, and a busy share pass for a dead one. */
export function pingQueueOf(shareIdentity: string): ShareQueue {
  return (blockingCall) => pings.run(shareIdentity, blockingCall);
}

/** Resolves when no call is in any queue. */
export async function queuesIdle(): Promise<void> {
  await Promise.all([queues.onIdle(), pings.onIdle()]);
}
