// Makes the planned volume, or finds the one that an earlier attempt or an earlier claim left.
import { joinPath } from '../share/path.ts';
import type { Share } from '../share/share.ts';
import { requireStorageQuickly } from '../share/storage-presence.ts';
import { createClone } from './content/clone.ts';
import type { Content, Creation } from './content/content.ts';
import { createEmpty } from './content/empty.ts';
import { importImage } from './content/import.ts';
import { createFromSnapshot } from './content/snapshot.ts';
import { hasClaim } from './format/identity.ts';
import type { VolumeRecord } from './format/record.ts';
import { createDirectoryVolume } from './kinds/directory/create.ts';
import { findOwnVolume, findRecord } from './kinds/image/create.ts';
import { ownerOf } from './owners/owner.ts';
import type { Owners } from './owners/owners.ts';
import { withOrigin } from './plan.ts';
import type { NamedSource } from './reuse/decide.ts';
import { makeWay, reuseVolume } from './reuse/reuse.ts';

export interface CreationJob extends Omit<Creation, 'content' | 'occupy' | 'makeWay'> {
  source?: NamedSource;
  /** Is not asked if the volume exists already, since its source may have gone since. */
  findContent: () => Promise<Content>;
  reuses: boolean;
}

export async function createVolume(job: CreationJob): Promise<VolumeRecord> {
  const { mounted, owners, source, reuses } = job;
  const { share } = mounted;
  await requireDisks(owners, share);
  const path = joinPath(share.source.folder, job.plan.subDir);
  const plan = { ...job.plan, path };
  const creation: Omit<Creation, 'content'> = {
    ...job,
    plan,
    occupy: (step) => owners.occupy(mounted, ownerOf(plan, path), step),
  };
  if (plan.volumeType === 'directory') return createDirectoryVolume(creation);
  if (!reuses) return createImage(creation, job.findContent);

  const reused = await reuseVolume(creation, source);
  if (reused) return reused;
  const inTheWay = await findRecord(share, plan.subDir);
  const isEarlier = inTheWay && inTheWay.pvName !== plan.pvName && hasClaim(inTheWay, plan.claim);
  return createImage(
    { ...creation, makeWay: isEarlier ? () => makeWay(creation) : undefined },
    job.findContent,
  );
}

async function createImage(
  job: Omit<Creation, 'content'>,
  findContent: CreationJob['findContent'],
): Promise<VolumeRecord> {
  const { mounted, plan, isFirstAttempt, makeWay } = job;
  // Nothing else can have a folder that is named after the PV, and the rename at the end would tell.
  const isFree = makeWay !== undefined || (isFirstAttempt && plan.subDir.includes(plan.pvName));
  const existing = isFree ? undefined : await findOwnVolume(mounted.share, plan);
  if (existing) return existing;
  const content = await findContent();
  const creation = { ...job, plan: withOrigin(plan, content) };
  if (content.from === 'snapshot') return createFromSnapshot({ ...creation, content });
  return content.from === 'clone'
    ? createClone({ ...creation, content })
    : createEmpty({ ...creation, content });
}

/** Makes a volume of a bare image on the share. */
export async function adoptImage(
  job: Omit<Creation, 'content' | 'occupy'>,
  imagePath: string,
): Promise<VolumeRecord> {
  const { mounted, owners } = job;
  const path = joinPath(mounted.share.source.folder, job.plan.subDir);
  const plan = { ...job.plan, path };
  const occupy: Creation['occupy'] = (step) => owners.occupy(mounted, ownerOf(plan, path), step);
  return importImage({ ...job, plan, occupy }, imagePath);
}

/** What is made on a NAS that has not mounted its disks would vanish beneath them. */
async function requireDisks(owners: Owners, share: Share): Promise<void> {
  const earlier = await owners.findProvisionedIn(share.source);
  if (!earlier) return;
  // The kernel starts a listing twice over if the folder has just changed, as it has after the last claim.
  const isNamedAfterPv = earlier.path === joinPath(share.source.folder, earlier.pvName);
  const isThere = isNamedAfterPv && (await share.has(earlier.pvName).catch(() => false));
  if (!isThere) await requireStorageQuickly(share);
}
