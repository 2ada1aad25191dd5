import { once } from 'node:events';
import { createConnection } from 'node:net';
import { codeOf, messageOf, Problem } from '../base/errors.ts';
import { within } from '../base/time.ts';
import type { Source } from './source.ts';

/** Long enough for one lost packet to be sent again. */
const QUICK_MS = 1500;

/** Fails unless the server's port takes a connection in time. It sends no request. */
export async function knock({ host, port = 445 }: Source, limitMs: number): Promise<void> {
  const socket = createConnection({ host, port });
  try {
    await within(limitMs, once(socket, 'connect'), () =>
      Object.assign(new Error('no answer'), { code: 'ETIMEDOUT' }),
    );
  } finally {
    socket.destroy();
  }
}

/** For one who would rather know soon than for certain. */
export async function requireOpenPort(source: Source): Promise<void> {
  try {
    await knock(source, QUICK_MS);
  } catch (error) {
    const where = `${source.host} takes no connection on port ${source.port ?? 445}`;
    throw new Problem(
      'unreachable',
      `${where} (${codeOf(error) ?? messageOf(error)}). Its volumes wait until it is back`,
    );
  }
}
