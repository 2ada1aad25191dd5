import { lookup } from 'node:dns/promises';
import { once } from 'node:events';
import { connect, isIP } from 'node:net';
import { messageOf } from '../base/errors.ts';
import { log, warnOnce } from '../base/log.ts';
import type { NftTable } from '../linux/nftables.ts';
import { redirectRules, type Redirect } from '../linux/redirect-rules.ts';
import type { MountedServer } from './mount-store.ts';

const ROUND_MS = 15_000;
const PROBE_MS = 3000;

/**
 * The kernel reconnects a mount to the address that it was made with. When the server's name has
 * another by then, this sends those connections there, for as long as such a mount is left.
 */
export class AddressRedirects {
  readonly #table: NftTable;
  #known = new Map<string, Redirect>();

  constructor(table: NftTable) {
    this.#table = table;
  }

  follow(listServers: () => MountedServer[]): void {
    const round = (): void =>
      void this.#update(listServers)
        .catch((error: unknown) =>
          warnOnce(`mounts cannot follow a server to a new address: ${messageOf(error)}`),
        )
        .finally(() => setTimeout(round, ROUND_MS).unref());
    round();
  }

  async #update(listServers: () => MountedServer[]): Promise<void> {
    const named = listServers().filter(({ host }) => !isIP(host));
    const found = new Map<string, Redirect>();
    for (const [key, server] of new Map(named.map((each) => [`${each.address} ${each.port}`, each]))) {
      const earlier = this.#known.get(key);
      // While DNS is silent, what it last said holds.
      const redirect = await findRedirect(server).catch(() => earlier);
      if (!redirect) continue;
      found.set(key, redirect);
      if (redirect.to !== earlier?.to)
        log.warn(`${server.host} has moved from ${redirect.from} to ${redirect.to}, and its mounts follow`);
    }
    this.#known = found;
    if (found.size > 0) await this.#table.load(redirectRules(this.#table.name, [...found.values()]));
    else await this.#table.remove();
  }
}

async function findRedirect({ host, address, port }: MountedServer): Promise<Redirect | undefined> {
  const current = (await lookup(host, { all: true })).map((found) => found.address);
  const to = current.find((candidate) => isIP(candidate) === isIP(address));
  if (!to || current.includes(address)) return undefined;
  // Whatever answers at the old address may be the server of another mount.
  return (await answers(address, port)) ? undefined : { from: address, port, to };
}

async function answers(address: string, port: number): Promise<boolean> {
  const socket = connect({ host: address, port });
  try {
    await once(socket, 'connect', { signal: AbortSignal.timeout(PROBE_MS) });
    return true;
  } catch {
    return false;
  } finally {
    socket.destroy();
  }
}
