import { createHash } from 'node:crypto';
import { hasCode } from '../base/errors.ts';
import { KeyedQueue } from '../base/keyed-queue.ts';
import type { ShareAccess } from './access.ts';
import { shareIdentity } from './source.ts';

/** How the kernel says that the server has refused a login. */
export const LOGIN_REFUSALS = ['EACCES', 'EKEYEXPIRED', 'EKEYREVOKED'];

const FIRST_WAIT_MS = 30_000;
const MAX_WAIT_MS = 600_000;

const refusals = new Map<string, { error: unknown; count: number; until: number }>();
const logins = new KeyedQueue();

/**
 * Repeats the server's refusal from memory for a while, so that retries by many claims and pods do
 * not lock the account. A changed password is tried at once.
 */
export function guardLogin<T>({ source, credentials }: ShareAccess, logIn: () => Promise<T>): Promise<T> {
  const login = [
    shareIdentity(source),
    source.folder,
    credentials.domain,
    credentials.username,
    credentials.password.reveal(),
  ];
  const key = createHash('sha256').update(JSON.stringify(login)).digest('hex');
  return logins.run(key, async () => {
    forgetOldRefusals();
    const earlier = refusals.get(key);
    if (earlier && performance.now() < earlier.until) throw earlier.error;
    try {
      const result = await logIn();
      refusals.delete(key);
      return result;
    } catch (error) {
      if (credentials.username && hasCode(error, ...LOGIN_REFUSALS)) {
        const count = (earlier?.count ?? 0) + 1;
        const waitMs = Math.min(MAX_WAIT_MS, FIRST_WAIT_MS * 2 ** (count - 1));
        refusals.set(key, { error, count, until: performance.now() + waitMs });
      }
      throw error;
    }
  });
}

function forgetOldRefusals(): void {
  for (const [key, { until }] of refusals) if (performance.now() > until + MAX_WAIT_MS) refusals.delete(key);
}
