// Passphrases are tried one at a time. If all of a booting node's mounts lined up for that, each would get
// there as its caller gave up, and none would finish. So few start at once, and of those that wait the
// newest is next, since it has the most time left. The kubelet asks again for the others.
import { KeyedQueue } from '../../../base/keyed-queue.ts';

const AT_ONCE = 2;
// A mount that takes longer than this gives up its turn: it waits for something else, such as a check or another holder.
const TURN_MS = 45_000;

const turns = new KeyedQueue(AT_ONCE);
let arrivals = 0;

/** Each share has turns of its own, so that a dead one holds up no other. */
export function takeUnlockTurn(share: string, signal: AbortSignal): Promise<Disposable> {
  return new Promise((resolve, reject) => {
    const giveUp = (): void => reject(signal.reason as Error);
    signal.addEventListener('abort', giveUp, { once: true });
    const hold = (end: () => void): void => {
      const timer = setTimeout(end, TURN_MS);
      resolve({ [Symbol.dispose]: () => (clearTimeout(timer), end()) });
    };
    void turns.run(share, async () => (signal.aborted ? giveUp() : new Promise<void>(hold)), ++arrivals);
  });
}
