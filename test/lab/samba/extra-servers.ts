import { putFile, readIfPresent } from '../host/files.ts';
import { withLock } from '../host/lock.ts';
import { runPath } from '../host/paths.ts';
import {
  createServer,
  listServers,
  mainServerName,
  removeServer,
  serverFolder,
  type SambaServer,
  type ServerOptions,
} from './server.ts';

const hostNumbers = Array.from({ length: 200 }, (_, index) => 50 + index);

/** Starts one more Samba server on an address of its own, in place of any earlier one of that name. */
export async function startServer(options: ServerOptions): Promise<SambaServer> {
  // The name ends up in the paths of Unix sockets, which must be short.
  if (!/^[\w-]{1,32}$/.test(options.name) || options.name === mainServerName) {
    throw new Error(
      `Expected a name of up to 32 letters, digits and dashes, other than "${mainServerName}"; got "${options.name}".`,
    );
  }
  await removeServer(options.name);
  const server = await createServer(options, await claimHostNumber(options.name));
  await server.start();
  return server;
}

/** Goes round the range, since a node may still hold a session with the last server at an address. */
function claimHostNumber(name: string): Promise<number> {
  return withLock('samba-addresses', async () => {
    const claimFile = (server: string): string => `${serverFolder(server)}/host-number`;
    const taken = await Promise.all((await listServers()).map((server) => readIfPresent(claimFile(server))));
    const free = hostNumbers.filter((number) => !taken.includes(String(number)));
    const last = Number(await readIfPresent(runPath('last-host-number')));
    const next = free.find((number) => number > last) ?? free[0];
    if (next === undefined) throw new Error('Every address has a Samba server on it. Remove some.');
    await putFile(claimFile(name), String(next));
    await putFile(runPath('last-host-number'), String(next));
    return next;
  });
}
