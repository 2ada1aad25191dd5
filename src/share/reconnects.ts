import { setTimeout as sleep } from 'node:timers/promises';
import { hasCode } from '../base/errors.ts';
import type { ShareQueue } from './queue.ts';

const RECONNECT_ATTEMPTS = 5;
/** A soft mount waits 10 s for an absent server. */
const WAITED_MS = 5000;
/** A call may also fail at once because it met the very moment of a break. */
const QUICK_FAILURES = 2;
/** EDEADLOCK: the broken connection had no credits, so nothing was sent. Node's own calls have no name for it. */
const BREAK_CODES = ['EAGAIN', 'EINTR', 'ECONNABORTED', 'EDEADLOCK', 'Unknown system error -35'];

/**
 * True of what is left after the repeats below. An ioctl, such as a copy on the server, does not wait for an
 * absent server. Nor does it have its file opened again once the server is back, which gives EBADF.
 */
export function isFromBreak(error: unknown): boolean {
  return hasCode(error, ...BREAK_CODES, 'EBADF');
}

/**
 * Even a hard mount fails the call that was under way when its connection broke; that one is repeated.
 * A soft mount is made to act like a hard one. It gives EHOSTDOWN both for an absent server and
 * for a refused login, and only the time that it took tells them apart.
 */
export async function throughReconnects<T>(queue: ShareQueue, blockingCall: () => Promise<T>): Promise<T> {
  for (let attempt = 1, quickFailures = 0; ;) {
    let startedMs = 0;
    try {
      return await queue(() => {
        startedMs = performance.now();
        return blockingCall();
      });
    } catch (error) {
      if (hasCode(error, 'EHOSTDOWN')) {
        quickFailures = performance.now() - startedMs < WAITED_MS ? quickFailures + 1 : 0;
        if (quickFailures === QUICK_FAILURES)
          throw Object.assign(new Error('EACCES: the server refused the login', { cause: error }), {
            code: 'EACCES',
          });
      } else if (attempt++ === RECONNECT_ATTEMPTS || !hasCode(error, ...BREAK_CODES)) throw error;
      await sleep(100 * attempt);
    }
  }
}
