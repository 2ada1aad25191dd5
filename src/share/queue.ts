import { KeyedQueue } from '../base/keyed-queue.ts';

const THREADS_PER_SHARE = 8;
const queues = new KeyedQueue(THREADS_PER_SHARE);

/** Runs a call that can block on one share. */
export type ShareQueue = <T>(blockingCall: () => Promise<T>) => Promise<T>;

/**
 * A call on a dead share blocks a pool thread until the server returns. Each share may take only a
 * few of the pool's 128, and its other calls wait here, so the rest of the process goes on.
 * A call in a queue must not wait for another one. Of those that wait, the greatest `priority` is next.
 */
export function queueOf(shareIdentity: string, priority = 0): ShareQueue {
  return (blockingCall) => queues.run(shareIdentity, blockingCall, priority);
}

/** Resolves when no call is in any queue. */
export function queuesIdle(): Promise<void> {
  return queues.onIdle();
}
