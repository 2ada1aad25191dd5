// Which backups a repository has, and which of them a name means.
import { Problem } from '../base/errors.ts';
import { formatReference } from '../base/reference.ts';
import { quote, suggestClaim } from '../base/text.ts';
import { findSurplus, type Keep } from '../volume/settings/keep.ts';
import type { Restic } from './restic.ts';
import { parseBackup, type Backup, type Labels } from './tags.ts';

export const LATEST = 'latest';

/** Oldest first. */
export async function listBackups(restic: Restic, signal: AbortSignal): Promise<Backup[]> {
  let all: unknown[] = [];
  const onJson = (json: unknown): void => void (all = Array.isArray(json) ? json : all);
  const { said } = await restic.run(['snapshots', '--json'], { signal, onJson });
  // restic passes over a snapshot that it cannot load, and that may be the newest. One that was just removed is no loss.
  const skipped = said.find((line) => /^Ignoring/.test(line) && !/not exist|no such file/i.test(line));
  if (skipped)
    throw new Problem(
      'damaged',
      `a snapshot in ${restic.repository.label} cannot be read: run \`loopnas backup check\``,
    );
  return all.flatMap((json) => parseBackup(json) ?? []).sort((a, b) => a.time.localeCompare(b.time));
}

/** Whether two backups are of one history. A NAS that has been taken over can forge a volume's identity, but not the rest. */
export function isSameSeries(a: Labels, b: Labels): boolean {
  const keyOf = ({ cluster, namespace, claim, volume }: Labels): string =>
    JSON.stringify([cluster, namespace, claim.name, volume]);
  return keyOf(a) === keyOf(b);
}

/** The scheduled backups of `newest`'s own history that the policy does not keep. None, unless `newest` is there. */
export function surplusBeside(
  all: Backup[],
  newestId: string,
  rule: { keep: Keep; timeZone: string },
): Backup[] {
  const newest = all.find(({ id }) => id === newestId);
  if (!newest) return [];
  const others = all.filter(
    (one) => one !== newest && one.origin === 'schedule' && isSameSeries(one, newest),
  );
  // One that a later run has made since is left to that run.
  return findSurplus(
    [newest, ...others.filter(({ time }) => time <= newest.time).reverse()],
    ({ time }) => time,
    rule,
  );
}

/** The backups of the volumes that a user means by a folder, a PV's name or namespace/claim. */
export function backupsCalled(all: Backup[], name: string): Backup[] {
  const named = all.filter(({ claim, pv, folder }) => [formatReference(claim), pv, folder].includes(name));
  if (named.length > 0) return named;
  const claims = all.map(({ claim }) => formatReference(claim));
  const hint = suggestClaim(name, claims);
  throw new Problem(
    'missing',
    `there is no backup of ${quote(name)}.${hint || ' `loopnas backup ls` lists them.'}`,
  );
}

export function isBackupId(text: string): boolean {
  return text === LATEST || /^[\da-f]{4,64}$/.test(text);
}

/** `id` may be the start of one. */
export function pickBackup<T extends Backup>(backups: T[], id: string): T {
  const [first, second] =
    id === LATEST ? backups.slice(-1) : backups.filter((one) => isBackupId(id) && one.id.startsWith(id));
  if (second) throw new Problem('invalid', `several backups start with ${id}: give more of the id`);
  if (first) return first;
  throw new Problem('missing', `the volume has no backup ${quote(id)}: \`loopnas backup ls\` lists them`);
}

/** If two clusters use one repository, each prefers its own backups. */
export function preferringCluster<T extends Backup>(backups: T[], clusterUid: string | undefined): T[] {
  const own = backups.filter(({ cluster }) => cluster === clusterUid);
  return own.length > 0 ? own : backups;
}
