// The controller and the commands list a repository themselves. All that moves data is a mover's work.
import { unlessProblem } from '../../base/errors.ts';
import { LOOPNAS, ownNamespace } from '../../base/names.ts';
import type { Reference } from '../../base/reference.ts';
import { listBackups } from '../../backup/catalogue.ts';
import { NoRepository } from '../../backup/failures.ts';
import { clearStaleLocks } from '../../backup/locks.ts';
import { LOCATION, parseRepository, PASSWORD, type Repository } from '../../backup/repository.ts';
import { withRestic } from '../../backup/restic.ts';
import type { Backup } from '../../backup/tags.ts';
import type { KubeClient } from '../../kube/client.ts';
import { backupSecretFor, type VolumeNames } from '../../volume/settings/parameters.ts';
import type { Context } from '../context.ts';
import { hasMoverEnded } from '../movers/errand.ts';
import { missingSecret, valuesOf } from '../secrets.ts';

/** `template` is a class's `backupSecret`. With no namespace, the Secret is in `loopnas`, or else where loopnas is installed. */
export async function repositoryOf(
  client: KubeClient,
  template: string,
  names: VolumeNames,
): Promise<Repository> {
  const [usual, own] = [LOOPNAS, ownNamespace()].map((namespace) =>
    backupSecretFor(template, names, namespace),
  ) as [Reference, Reference];
  const found =
    usual.namespace !== own.namespace && (await unlessProblem(['missing'], readRepository(client, usual)));
  return found || readRepository(client, own);
}

export async function readRepository(client: KubeClient, reference: Reference): Promise<Repository> {
  const secret = await client.secret(reference);
  if (!secret) throw missingSecret(reference, [LOCATION, PASSWORD]);
  return parseRepository(valuesOf(secret));
}

/** Oldest first. Undefined if its server says that there is no repository. With `isForMover`, it also clears stale locks. */
export async function backupsIn(
  { client, store, progress }: Pick<Context, 'client' | 'store' | 'progress'>,
  repository: Repository,
  { isForMover = false } = {},
): Promise<Backup[] | undefined> {
  progress.report(`reading the repository ${repository.label}`);
  try {
    return await withRestic({ store, repository }, async (restic) => {
      const backups = await listBackups(restic, progress.signal);
      if (isForMover)
        await clearStaleLocks(restic, (hostName) => hasMoverEnded(client, hostName), progress.signal);
      return backups;
    });
  } catch (error) {
    if (error instanceof NoRepository) return undefined;
    throw error;
  }
}
