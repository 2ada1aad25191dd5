// Makes the planned volume, or finds the one that an earlier attempt or an earlier claim left.
import { Problem } from '../base/errors.ts';
import type { Share } from '../share/share.ts';
import { requireStorage } from '../share/storage-presence.ts';
import { createFilled, hasFiles, isBeingFilled } from './content/filled.ts';
import { createClone } from './content/clone.ts';
import type { Content, Creation } from './content/content.ts';
import { createEmpty } from './content/empty.ts';
import { createFromSnapshot } from './content/snapshot.ts';
import { hasClaim } from './format/identity.ts';
import type { VolumeRecord } from './format/record.ts';
import { createDirectoryVolume } from './kinds/directory/create.ts';
import { directoryRecordPath } from './kinds/directory/records.ts';
import { findOwnVolume, findRecord } from './kinds/image/create.ts';
import { settleVolume } from './kinds/settle.ts';
import type { Owners } from './owners/owners.ts';
import { withOrigin } from './plan.ts';
import type { NamedSource } from './reuse/decide.ts';
import { findEarlierFolder, findRemains, type Remains } from './reuse/remains.ts';
import { makeWay, reuseVolume } from './reuse/reuse.ts';

export interface CreationJob extends Omit<Creation, 'makeWay'> {
  source?: NamedSource;
  /** Is not asked if the volume exists already, since its source may have gone since. */
  findContent: () => Promise<Content>;
  reuses: boolean;
  /** Set under `onExisting: restore`. It fails if it cannot tell whether the claim's name has a backup. */
  findBackup?: () => Promise<Remains | undefined>;
}

export async function createVolume(job: CreationJob): Promise<VolumeRecord> {
  const record = await makeOrFind(job);
  await settleVolume(job.mounted.share, record);
  return record;
}

async function makeOrFind(job: CreationJob): Promise<VolumeRecord> {
  const { mounted, owners, plan, source, reuses } = job;
  const { share } = mounted;
  await requireDisks(owners, share);
  if (plan.volumeType === 'directory') return createDirectory(job);

  const reused = reuses && (await reuseVolume(job, source));
  if (reused) return reused;
  const inTheWay = reuses && (await findRecord(share, plan.subDir));
  const replaces = inTheWay && inTheWay.pvName !== plan.pvName && hasClaim(inTheWay, plan.claim);
  const existing = !replaces && (await findOwnVolume(share, plan));
  if (existing) return existing;

  const { content, creation: planned } = await chooseContent(job);
  const creation = { ...planned, makeWay: replaces ? () => makeWay(job) : undefined };
  if (content.from === 'empty') return createEmpty(creation);
  // Asked now as well, so that a refusal does not come after a long copy.
  await owners.occupy(mounted, plan, () => Promise.resolve());
  if ('withFilled' in content) return createFilled(creation, content);
  return content.from === 'clone' ? createClone(creation, content) : createFromSnapshot(creation, content);
}

/** A folder that has files is never filled. */
async function createDirectory(job: CreationJob): Promise<VolumeRecord> {
  const { mounted, owners, plan, source } = job;
  const { share } = mounted;
  if (!source && !job.findBackup) return createDirectoryVolume(job);
  if (!(await isBeingFilled(share, plan))) {
    if (await share.stat(directoryRecordPath(plan.pvName))) return createDirectoryVolume(job);
    const earlier = job.findBackup && (await findEarlierFolder(job));
    if (earlier !== undefined)
      return createDirectoryVolume({
        ...job,
        plan: { ...plan, subDir: earlier, path: share.fromRoot(earlier) },
      });
    if (await hasFiles(share, plan.subDir)) {
      if (!source) return createDirectoryVolume(job);
      throw new Problem(
        'exists',
        `${share.describe(plan.subDir)} has files, and no backup or copy goes over any: choose a class with another subDir`,
      );
    }
  }
  const { content, creation } = await chooseContent(job);
  if (!('withFilled' in content)) return createDirectoryVolume(creation);
  await owners.occupy(mounted, plan, () => Promise.resolve());
  return createFilled(creation, content);
}

async function chooseContent(job: CreationJob): Promise<{ content: Content; creation: Creation }> {
  const remains = job.findBackup && (await findRemains(job, job.findBackup));
  const content = remains?.content ?? (await job.findContent());
  // As with a volume that is taken back, it may have grown past what the claim asks for.
  const sizeBytes = Math.max(job.plan.sizeBytes, remains?.sizeBytes ?? 0);
  return { content, creation: { ...job, plan: withOrigin({ ...job.plan, sizeBytes }, content) } };
}

/** What is made on a NAS that has not mounted its disks would vanish beneath them. */
async function requireDisks(owners: Owners, share: Share): Promise<void> {
  const earlier = await owners.findProvisionedIn(share.source);
  if (!earlier) return;
  // An earlier volume's folder is proof enough. A listing would make each claim slower than the last.
  const isThere =
    earlier.path === share.fromRoot(earlier.pvName) && (await share.stat(earlier.pvName).catch(() => false));
  if (!isThere) await requireStorage(share);
}
