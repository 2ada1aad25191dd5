import { createHmac } from 'node:crypto';
import { hasCode } from '../base/errors.ts';
import { KeyedQueue } from '../base/keyed-queue.ts';
import { within } from '../base/time.ts';
import type { ShareAccess } from './access.ts';
import { pathIdentity, type Source } from './source.ts';

/** How the kernel says that the server has refused a login. */
export const LOGIN_REFUSALS = ['EACCES', 'EKEYEXPIRED', 'EKEYREVOKED'];

const FOLDER_WAITS_MS = [30_000, 60_000, 120_000, 240_000, 480_000, 600_000];
/** Windows forgets failed logins 10 minutes after the last. */
const PASSWORD_WAITS_MS = [60_000, 660_000];
/** A login that takes longer than this holds up no other. */
const TURN_MS = 3000;
const FORGET_MS = 3_600_000;

interface Refusal {
  error: unknown;
  count: number;
  until: number;
}

/** By a source and its login, and by a server and its login. */
const refusals = new Map<string, Refusal>();
const ofSources = new KeyedQueue();

const ofServers = new KeyedQueue();

/** The same for all mounts that send one password to one server. */
export function loginIdOf(
  { source, target = source, credentials }: ShareAccess,
  salt: Buffer | string = '',
): string {
  const login = [
    target.host,
    target.port,
    credentials.domain,
    credentials.username,
    credentials.password.reveal(),
    ...(credentials.kerberos ? [credentials.kerberos] : []),
  ];
  return createHmac('sha256', salt).update(JSON.stringify(login)).digest('hex');
}

/**
 * Repeats the server's refusal from memory for a while, so that retries by many claims and pods do not lock the
 * account. A changed password is tried at once. A mount fails alike for a wrong password and for a forbidden
 * folder, so after a refusal `tryPassword` tells them apart.
 */
export function guardLogin<T>(
  access: ShareAccess,
  logIn: () => Promise<T>,
  tryPassword: () => Promise<void>,
): Promise<T> {
  const loginKey = loginIdOf(access);
  const sourceKey = `${loginKey} ${pathIdentity(access.source)}`;
  const attempt = async (): Promise<T> => {
    if (!access.credentials.username) return logIn();
    throwIfRefused(sourceKey);
    if (refusals.has(loginKey)) await remembering(loginKey, PASSWORD_WAITS_MS, tryPassword);
    return remembering(sourceKey, FOLDER_WAITS_MS, logIn).catch((error: unknown) => {
      if (hasCode(error, ...LOGIN_REFUSALS))
        refusals.set(loginKey, { error, count: 0, until: performance.now() });
      throw error;
    });
  };
  return ofSources.run(sourceKey, () => inLoginTurn(access.source, attempt));
}

/** One login to a server at a time, so that a refusal is known before the next, and each new connection by its mount. */
export function inLoginTurn<T>({ host }: Source, logIn: () => Promise<T>): Promise<T> {
  return new Promise((resolve) => {
    void ofServers.run(host, () => {
      const outcome = logIn();
      resolve(outcome);
      return within(TURN_MS, outcome, () => new Error('slow')).catch(() => undefined);
    });
  });
}

async function remembering<T>(key: string, waitsMs: number[], work: () => Promise<T>): Promise<T> {
  throwIfRefused(key);
  try {
    const result = await work();
    refusals.delete(key);
    return result;
  } catch (error) {
    if (hasCode(error, ...LOGIN_REFUSALS)) {
      const count = refusals.get(key)?.count ?? 0;
      const waitMs = waitsMs[Math.min(count, waitsMs.length - 1)] ?? 0;
      refusals.set(key, { error, count: count + 1, until: performance.now() + waitMs });
    }
    throw error;
  }
}

function throwIfRefused(key: string): void {
  for (const [other, { until }] of refusals)
    if (performance.now() > until + FORGET_MS) refusals.delete(other);
  const earlier = refusals.get(key);
  if (earlier && performance.now() < earlier.until) throw earlier.error;
}
