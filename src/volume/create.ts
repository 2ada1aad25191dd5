// Makes the planned volume, or finds the one that an earlier attempt or an earlier claim left.
import type { Share } from '../share/share.ts';
import { requireStorage } from '../share/storage-presence.ts';
import { createClone } from './content/clone.ts';
import type { Content, Creation } from './content/content.ts';
import { createEmpty } from './content/empty.ts';
import { createFromSnapshot } from './content/snapshot.ts';
import { hasClaim } from './format/identity.ts';
import type { VolumeRecord } from './format/record.ts';
import { createDirectoryVolume } from './kinds/directory/create.ts';
import { findOwnVolume, findRecord } from './kinds/image/create.ts';
import type { Owners } from './owners/owners.ts';
import { withOrigin } from './plan.ts';
import type { NamedSource } from './reuse/decide.ts';
import { makeWay, reuseVolume } from './reuse/reuse.ts';

export interface CreationJob extends Omit<Creation, 'makeWay'> {
  source?: NamedSource;
  /** Is not asked if the volume exists already, since its source may have gone since. */
  findContent: () => Promise<Content>;
  reuses: boolean;
}

export async function createVolume(job: CreationJob): Promise<VolumeRecord> {
  const { mounted, owners, plan, source, reuses } = job;
  const { share } = mounted;
  await requireDisks(owners, share);
  if (plan.volumeType === 'directory') return createDirectoryVolume(job);

  const reused = reuses && (await reuseVolume(job, source));
  if (reused) return reused;
  const inTheWay = reuses && (await findRecord(share, plan.subDir));
  const replaces = inTheWay && inTheWay.pvName !== plan.pvName && hasClaim(inTheWay, plan.claim);
  const existing = !replaces && (await findOwnVolume(share, plan));
  if (existing) return existing;

  const content = await job.findContent();
  const creation = {
    ...job,
    plan: withOrigin(plan, content),
    makeWay: replaces ? () => makeWay(job) : undefined,
  };
  if (content.from === 'empty') return createEmpty(creation);
  // Asked now as well, so that a refusal does not come after a long copy.
  await owners.occupy(mounted, plan, () => Promise.resolve());
  return content.from === 'clone' ? createClone(creation, content) : createFromSnapshot(creation, content);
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
