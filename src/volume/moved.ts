// What a move does on the shares, beside the copy.
import type { Progress } from '../base/time.ts';
import { isSamePath, splitPath } from '../share/path.ts';
import type { Share, ShareFile } from '../share/share.ts';
import { isSameShare } from '../share/source.ts';
import type { MountedShare } from '../share/store.ts';
import { recordPathOf } from './binding.ts';
import { copyImage } from './content/copy.ts';
import { readRecord, rewriteRecord, type VolumeRecord } from './format/record.ts';
import { TooFull } from './format/size.ts';
import { inCopyFolder } from './format/work-folder.ts';
import { writeImage } from './kinds/image/file.ts';
import type { Retired, Retirement } from './kinds/retirement.ts';
import { retireVolume } from './retire.ts';
import { DEFAULT_KEEP_DELETED, parseKeepDeleted, trashMsOf } from './settings/policies.ts';
import { withRoomFor } from './snapshots/space.ts';
import {
  folderOf,
  imagePathOf,
  listSnapshotsOf,
  readSnapshot,
  writeSnapshotRecord,
  type Snapshot,
} from './snapshots/store.ts';

/** Copies a moved volume's snapshots to its new place. They stay at the old one too. Says which did not come, and why. */
export async function bringSnapshots(
  from: { share: Share; folder: string },
  to: { mounted: MountedShare; record: VolumeRecord },
  progress: Progress,
): Promise<string | undefined> {
  const { mounted, record } = to;
  const [oldParent, parent] = [splitPath(from.folder).parent, splitPath(record.subDir).parent];
  const isBeside =
    isSamePath(from.share.fromRoot(oldParent), mounted.share.fromRoot(parent)) &&
    (await isSameShare(from.share.source, mounted.share.source));
  if (isBeside && record.volumeType === 'image') return undefined;
  const reasons = new Set<string>();
  for (const snapshot of (await listSnapshotsOf(from.share, from.folder, record)).reverse()) {
    if (!snapshot.isWhole) continue;
    if (record.volumeType === 'directory') reasons.add('a directory volume has none');
    else if (record.encryption && !snapshot.record.volume.encryption) reasons.add('they are not encrypted');
    else
      await copySnapshot(from.share, snapshot, to, progress).catch((error: unknown) => {
        if (!(error instanceof TooFull)) throw error;
        reasons.add('the new share is too full');
      });
  }
  if (reasons.size === 0) return undefined;
  return `Some snapshots are only in ${from.share.describe(oldParent)}, since ${[...reasons].join(', or ')}`;
}

async function copySnapshot(
  from: Share,
  snapshot: Snapshot,
  { mounted, record }: { mounted: MountedShare; record: VolumeRecord },
  { signal, report }: Progress,
): Promise<void> {
  const { share, access } = mounted;
  const place = { ...snapshot, parent: splitPath(record.subDir).parent };
  if (await readSnapshot(share, place)) return;
  const progress = {
    signal,
    report: (text: string) => report(`bringing the snapshot ${snapshot.name}, ${text}`),
  };
  await using original = await from.open(imagePathOf(snapshot), 'read');
  const { size: sizeBytes } = await original.use((handle) => handle.stat());
  await withRoomFor(share, { from, path: imagePathOf(snapshot) }, progress, (watched) =>
    inCopyFolder(mounted, record.subDir, async ({ path, imagePath }) => {
      const fill = (file: ShareFile): Promise<void> =>
        copyImage(original, { file, path: imagePath, access }, watched);
      await writeImage(share, imagePath, { sizeBytes, allocation: 'sparse' }, fill, watched);
      await writeSnapshotRecord(share, path, { ...snapshot.record, revision: undefined });
      await share.makeFolders(folderOf({ ...place, name: '' }));
      await share.rename(path, folderOf(place));
    }),
  );
}

/** Puts the volume that a move has left into the trash, also if its class keeps nothing there, or the share is full. */
export async function leaveBehind(job: Omit<Retirement, 'removal'>, supersededBy: string): Promise<Retired> {
  const { share } = job.mounted;
  const record = await readRecord(share, recordPathOf(job));
  if (record?.pvName === job.pvName && record.supersededBy !== supersededBy) {
    // Its identity has gone with the move, and the trash has room for only one volume of each.
    const own = { createdAt: new Date().toISOString(), claimedAt: record.claimedAt ?? record.createdAt };
    await rewriteRecord(share, recordPathOf(job), { ...record, ...own, supersededBy });
  }
  const trashMs = Math.max(
    parseKeepDeleted(DEFAULT_KEEP_DELETED),
    trashMsOf(record ?? {}, job.classPolicies),
  );
  return retireVolume({ ...job, removal: 'delete', trashMs });
}
