import { rm } from 'node:fs/promises';
import { killAllDaemons } from './host/daemon.ts';
import { withLock } from './host/lock.ts';
import { runPath } from './host/paths.ts';
import { removeNetwork } from './network/links.ts';
import { diskLink } from './nodes/machine.ts';
import { listServers, removeServer } from './samba/server.ts';

/** Removes all that `up` started, with the cluster's state and the shares. The cache stays. */
export function down(): Promise<void> {
  return withLock('lab', tearDown);
}

/** `down`, for callers that hold the lock. */
export async function tearDown(): Promise<void> {
  // This goes first, so that `up` never takes a half-removed lab for a whole one.
  await rm(diskLink, { force: true });
  await killAllDaemons();
  for (const name of await listServers()) await removeServer(name);
  await removeNetwork();
  await rm(runPath(), { recursive: true, force: true });
}
