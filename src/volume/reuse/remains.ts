// `onExisting: restore`: what a claim gets when the volume that last had its name is gone.
import type { Content, Creation } from '../content/content.ts';
import { hasClaim } from '../format/identity.ts';
import { undelete } from '../trash/undelete.ts';
import { decideReuse, type NamedSource, type Situation } from './decide.ts';
import { findCandidates, lastOf } from './reuse.ts';

/** A snapshot or a backup of such a volume. */
export interface Remains {
  content: Content;
  time: string;
  sizeBytes: number;
  earlier: Situation['earlier'];
}

type Job = Creation & { source?: NamedSource };

/** The newer of the claim's newest snapshot and its newest backup, if the rules of `onExisting: reuse` would give it their volume. */
export async function findRemains(
  job: Job,
  findBackup: () => Promise<Remains | undefined>,
): Promise<Remains | undefined> {
  const { plan, source } = job;
  if (plan.policies?.temporaryFor) return undefined;
  const all = [await findBackup(), await findSnapshot(job)].filter((one) => one !== undefined);
  const own = all.filter(({ earlier }) => earlier.uids?.cluster === plan.uids?.cluster);
  const newest = (own.length > 0 ? own : all).sort((a, b) => a.time.localeCompare(b.time)).at(-1);
  const isWanted =
    newest && decideReuse({ plan, source, earlier: newest.earlier, hasReleasedPv: false }) === 'takeBack';
  return isWanted ? newest : undefined;
}

/** The folder of the directory volume that last had the claim's name. No backup is as new as that. */
export async function findEarlierFolder(job: Job): Promise<string | undefined> {
  const { mounted, owners, plan, source } = job;
  const earlier = plan.policies?.temporaryFor ? undefined : lastOf(await findCandidates(job), plan);
  if (!earlier || decideReuse({ plan, source, earlier: earlier.record, hasReleasedPv: false }) !== 'takeBack')
    return undefined;
  if (earlier.trashed) return (await undelete(mounted, owners, earlier.trashed)).subDir;
  return (await mounted.share.stat(earlier.path)) && earlier.path;
}

async function findSnapshot(job: Job): Promise<Remains | undefined> {
  const { mounted, plan } = job;
  if (plan.volumeType !== 'image') return undefined;
  const gone = (await findCandidates(job, { withSnapshots: true })).filter(({ state }) => state === 'gone');
  const place = lastOf(gone, plan)?.snapshots.findLast(
    ({ isWhole, record }) => isWhole && hasClaim(record.volume, plan.claim),
  );
  if (!place) return undefined;
  const { createdAt, sizeBytes, volume } = place.record;
  return {
    content: { from: 'snapshot', place, access: mounted.access },
    time: createdAt,
    sizeBytes,
    earlier: volume,
  };
}
