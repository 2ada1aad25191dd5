import { shortId, type Backup } from './tags.ts';
import { explainFailure } from './failures.ts';
import type { Restic, ResticCall } from './restic.ts';

/**
 * Takes backups out of the repository's list. False if the server is append-only. `waitFor` is how long another
 * run's lock may hold it up, such as `2m`.
 */
export async function forget(
  restic: Restic,
  backups: Pick<Backup, 'id'>[],
  { waitFor = '0s', ...call }: ResticCall & { waitFor?: string },
): Promise<boolean> {
  const { said } = await restic.run(
    ['forget', '--retry-lock', waitFor, ...backups.map(({ id }) => id)],
    call,
  );
  // restic exits with 0 even so.
  if (!said.some((line) => backups.some((one) => line.includes(`unable to remove snapshot/${shortId(one)}`))))
    return true;
  const failure = explainFailure(restic.repository, undefined, said);
  if (failure.kind === 'denied') return false;
  throw failure;
}

/** Frees the space that no backup needs. */
export async function prune(restic: Restic, call: ResticCall): Promise<void> {
  await restic.run(['prune', '--retry-lock', '1m'], { ...call, isPatient: true });
}
