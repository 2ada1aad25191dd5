import { Problem } from '../../base/errors.ts';
import type { Progress } from '../../base/time.ts';
import { joinPath, splitPath } from '../../share/path.ts';
import type { Share } from '../../share/share.ts';
import type { MountedShare } from '../../share/store.ts';
import { copyImage } from '../content/copy.ts';
import { unmark, withImage, type LockedImage, type Requester } from '../fencing/lock.ts';
import { currentGeneration, imageName, survey } from '../format/layout.ts';
import {
  FORMAT_VERSION,
  headerBytesOf,
  recordPath,
  requireRecord,
  requireVolume,
  rewriteRecord,
} from '../format/record.ts';
import { requireSpace } from '../format/size.ts';
import { clearAbandoned, copiesIn, inCopyFolder, type WorkFolder } from '../format/work-folder.ts';
import { writeImage } from '../kinds/image/file.ts';
import { confirmStillOurs } from './capture.ts';
import { withRoomFor } from './space.ts';
import {
  findSnapshotOf,
  folderOf,
  imagePathOf,
  listSnapshotsOf,
  removeSnapshot,
  snapshotSetOf,
  timedName,
  writeSnapshotRecord,
  type Snapshot,
} from './store.ts';

export interface Rollback {
  mounted: MountedShare;
  folder: string;
  pvName: string;
  name: string;
  requester: Requester;
  progress: Progress;
}

/**
 * Gives a volume the content of one of its snapshots, and keeps its size. The image that it had is
 * moved away to be a snapshot too, whose name is returned.
 */
export async function rollBack(job: Rollback): Promise<string> {
  const { mounted, folder, name, requester, progress } = job;
  const { share } = mounted;
  const volume = await requireVolume(share, folder, job.pvName);
  const snapshot = await findSnapshotOf(share, folder, volume, name);
  if (!snapshot)
    throw new Problem(
      'missing',
      `the volume ${volume.pvName} has no snapshot called ${name}: \`loopnas snapshot ls\` lists them. An earlier volume's snapshot needs a new claim`,
    );
  // A move can change the filesystem, and gives an encrypted volume a new master key.
  const was = snapshot.record.volume;
  if (was.movedAt !== volume.movedAt && (was.encryption || volume.encryption || was.fsType !== volume.fsType))
    throw new Problem(
      'invalid',
      `the snapshot ${name} is from before a move, which changed the volume's filesystem or its encryption: restore it into a new claim`,
    );

  const unfinished = (await listSnapshotsOf(share, folder, volume)).filter(
    (other) => !other.isWhole && other.record.generation !== undefined,
  );
  for (const kept of unfinished)
    if ((await finishSwap(share, folder, kept)) && volume.rolledBackTo === name) return kept.name;

  return withImage(mounted, folder, { requester, mode: 'write', progress }, async (current) => {
    await requireVolume(share, folder, job.pvName);
    for (const kept of unfinished)
      if (!(await share.stat(imagePathOf(kept)))) await removeSnapshot(share, kept);
    return inCopyFolder(mounted, folder, async (work) => {
      await copySnapshot(job, snapshot, current, work);
      return swap(job, current, work);
    });
  });
}

async function copySnapshot(
  { mounted: { share, access }, folder, progress }: Rollback,
  snapshot: Snapshot,
  current: LockedImage,
  { imagePath }: WorkFolder,
): Promise<void> {
  const { allocation } = await requireRecord(share, folder);
  const { size } = await current.file.use((handle) => handle.stat());
  const sizeBytes = Math.max(size, snapshot.record.sizeBytes + headerBytesOf(snapshot.record.volume));
  if (allocation === 'full') requireSpace(share.describe(), (await share.ping()).freeBytes, sizeBytes);
  await using original = await share.open(imagePathOf(snapshot), 'read');
  await withRoomFor(share, { path: imagePathOf(snapshot) }, progress, (watched) =>
    writeImage(
      share,
      imagePath,
      { sizeBytes, allocation },
      (file) => copyImage(original, { file, path: imagePath, access }, watched),
      watched,
    ),
  );
}

/** No rename on a share replaces a file in one step. Between the two the folder has both images, and nothing mounts it. */
async function swap(
  { mounted: { share }, folder, name }: Rollback,
  current: LockedImage,
  work: WorkFolder,
): Promise<string> {
  await confirmStillOurs(share, current.path);
  const volume = await requireRecord(share, folder);
  const generation = currentGeneration(survey([splitPath(current.path).name]), folder);
  const now = new Date();
  const kept = { ...snapshotSetOf(folder, volume), name: timedName('before-rollback', now, 'seconds') };
  await share.makeFolders(folderOf(kept));
  await writeSnapshotRecord(share, folderOf(kept), {
    formatVersion: FORMAT_VERSION,
    createdAt: now.toISOString(),
    origin: 'rollback',
    sizeBytes: (await current.file.use((handle) => handle.stat())).size - headerBytesOf(volume),
    generation,
    volume,
  });
  await rewriteRecord(share, recordPath(folder), { ...volume, rolledBackTo: name });
  await share.rename(work.imagePath, joinPath(folder, imageName(generation + 1)));
  await share.rename(current.path, imagePathOf(kept));
  await share.settle(recordPath(folder));
  return kept.name;
}

/** Does the second rename of a `swap` that was killed after the first. False if it was not. */
async function finishSwap(share: Share, folder: string, kept: Snapshot): Promise<boolean> {
  const { generation = NaN } = kept.record;
  const { generations, markers } = survey((await share.names(folder)) ?? []);
  if (!generations.includes(generation) || !generations.includes(generation + 1)) return false;
  await share.rename(joinPath(folder, imageName(generation)), imagePathOf(kept));
  for (const marker of markers)
    if (marker.generation === generation) await unmark(share, folder, marker.holderId);
  await share.settle(recordPath(folder));
  await clearAbandoned(share, copiesIn(kept.parent));
  return true;
}
