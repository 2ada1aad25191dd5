import { KeyedQueue } from '../base/keyed-queue.ts';

const THREADS_PER_LANE = 8;
const lanes = new KeyedQueue(THREADS_PER_LANE);

/** Runs a call that can block on one share. */
export type Lane = <T>(blockingCall: () => Promise<T>) => Promise<T>;

/**
 * A call on a dead share blocks a pool thread until the server returns. Each share may take only a
 * few of the pool's 128, and its other calls wait here, so the rest of the process goes on.
 * A call in a lane must not wait for another one.
 */
export function laneOf(shareIdentity: string): Lane {
  return (blockingCall) => lanes.run(shareIdentity, blockingCall);
}

/** Resolves when no call is in any lane. */
export function lanesIdle(): Promise<void> {
  return lanes.onIdle();
}
