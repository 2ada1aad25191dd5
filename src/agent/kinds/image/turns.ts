// If all of a booting node's mounts ran at once, each would be half done at its deadline, and none would finish.
import { KeyedQueue } from '../../../base/keyed-queue.ts';
import type { Progress } from '../../../base/time.ts';

const AT_ONCE = 4;

// A mount that takes longer than this gives up its turn: it waits for something else, such as a check.
const TURN_MS = 45_000;

const turns = new KeyedQueue(AT_ONCE);
const waiting = new Map<Progress, string>();

/**
 * Each share has turns of its own, so that a dead one holds up no other. A caller's deadline starts again
 * whenever a mount ahead of it ends its turn.
 */
export function takeTurn(share: string, progress: Progress): Promise<Disposable> {
  const { signal } = progress;
  progress.report('waiting for the mounts of other volumes');
  waiting.set(progress, share);
  return new Promise((resolve, reject) => {
    const giveUp = (): void => reject(signal.reason as Error);
    signal.addEventListener('abort', giveUp, { once: true });
    void turns.run(share, async () => {
      waiting.delete(progress);
      return signal.aborted ? giveUp() : new Promise<void>((end) => resolve(hold(share, end)));
    });
  });
}

function hold(share: string, end: () => void): Disposable {
  const timer = setTimeout(end, TURN_MS);
  let isHeld = true;
  return {
    [Symbol.dispose](): void {
      if (!isHeld) return;
      isHeld = false;
      clearTimeout(timer);
      for (const [other, itsShare] of waiting) if (itsShare === share) other.extend?.();
      end();
    },
  };
}
