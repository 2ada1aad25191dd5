import { rm } from 'node:fs/promises';
import { execa } from 'execa';
import { killAllDaemons } from './host/daemon.ts';
import { listIfPresent } from './host/files.ts';
import { withLock } from './host/lock.ts';
import { cachePath, checkoutDir, labName, runPath } from './host/paths.ts';
import { together } from './host/wait.ts';
import { removeNetwork } from './network/links.ts';
import { removeRepositoryServers } from './repositories/servers.ts';
import { listServers, removeServer } from './samba/server.ts';

export const labLock = `lab-${labName}`;

/** Says what a lab was laid out from, once that is whole. */
export const layoutFile = runPath('layout.json');

/**
 * Removes all that `up` started, with the cluster's state and the shares. The cache stays. The lab that
 * has no name takes the named ones with it, which tests leave running.
 */
export async function down(): Promise<void> {
  const others = labName ? [] : (await listIfPresent(cachePath())).filter((name) => name.startsWith('run-'));
  await together([
    withLock(labLock, tearDown),
    ...others.map((folder) =>
      execa('tsx', [`${import.meta.dirname}/cli.ts`, 'down'], {
        preferLocal: true,
        localDir: checkoutDir,
        env: { LOOPNAS_LAB_NAME: folder.slice('run-'.length) },
      }),
    ),
  ]);
  // podman leaves its storage mounted on itself when it is killed, and the cache could then not be deleted.
  if (!labName) await execa('umount', [cachePath('containers/storage/overlay')], { reject: false });
}

/** `down`, for callers that hold the lock. */
export async function tearDown(): Promise<void> {
  // This goes first, so that `up` never takes a half-removed lab for a whole one.
  await rm(layoutFile, { force: true });
  await killAllDaemons();
  for (const name of await listServers()) await removeServer(name);
  await removeRepositoryServers();
  await removeNetwork();
  await rm(runPath(), { recursive: true, force: true });
}
