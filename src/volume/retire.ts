import { Problem } from '../base/errors.ts';
import type { Progress } from '../base/time.ts';
import { joinPath } from '../share/path.ts';
import type { MountedShare } from '../share/pool.ts';
import type { Share } from '../share/share.ts';
import { lockImage, newHolder, unmark, withImage, type Requester } from './fencing/lock.ts';
import { archiveFolder } from './format/archive.ts';
import { isScratch, RECORD_NAME, survey } from './format/layout.ts';
import { readRecord, recordPath } from './format/record.ts';
import { clearStaging } from './format/staging.ts';
import { retireDirectory } from './kinds/directory/create.ts';
import type { VolumeLocation } from './settings/location.ts';

export interface Retirement extends Pick<VolumeLocation, 'subDir' | 'volumeType' | 'onDelete'> {
  /** Nothing is touched whose record has another name. */
  pvName: string;
}

/** Deletes or archives a volume. Returns what was left on the share and why, if that may surprise. */
export async function retireVolume(
  mounted: MountedShare,
  volume: Retirement,
  requester: Requester,
  progress: Progress,
): Promise<string | undefined> {
  const { share } = mounted;
  const { pvName, subDir, onDelete } = volume;
  await clearStaging(share, pvName);
  if (onDelete === 'retain') return undefined;
  if (volume.volumeType === 'directory') return retireDirectory(share, pvName, onDelete);

  const record = await readRecord(share, recordPath(subDir));
  if (!record) return removeUnrecorded(share, subDir);
  if (record.pvName !== pvName)
    return `kept ${share.describe(subDir)}: it belongs to the volume ${record.pvName}`;
  if (await hasImage(share, subDir)) {
    if (onDelete === 'archive') return archiveImage(mounted, volume, requester, progress);
    // The server would let us delete a locked image, so the lock must be ours.
    await withImage(mounted, subDir, { requester, mode: 'write', progress }, async (image) => {
      await confirmIdentity(share, volume);
      await share.removeFile(image.path);
    });
  }
  return removeRemains(share, subDir);
}

/** Removes a volume that was never handed out, and nothing else: its folder may be someone else's. */
export async function discardVolume(
  mounted: MountedShare,
  volume: Omit<Retirement, 'onDelete'>,
  requester: Requester,
  progress: Progress,
): Promise<void> {
  await clearStaging(mounted.share, volume.pvName);
  if (volume.volumeType === 'directory') await retireDirectory(mounted.share, volume.pvName, 'discard');
  else if ((await readRecord(mounted.share, recordPath(volume.subDir)))?.pvName === volume.pvName) {
    await retireVolume(mounted, { ...volume, onDelete: 'delete' }, requester, progress);
  }
}

async function archiveImage(
  mounted: MountedShare,
  volume: Retirement,
  requester: Requester,
  progress: Progress,
): Promise<undefined> {
  const holder = newHolder(requester, 'write');
  let folder = volume.subDir;
  const image = await lockImage(mounted, folder, { holder, waitTimes: requester }, progress);
  try {
    // Servers do not rename a folder with an open file. The marker alone keeps others out meanwhile.
    await image.file[Symbol.asyncDispose]();
    await confirmIdentity(mounted.share, volume);
    folder = await archiveFolder(mounted.share, folder);
  } finally {
    await unmark(mounted.share, folder, holder.holderId);
  }
}

/** While we waited for the lock, another controller may have retired the volume and reused its folder. */
async function confirmIdentity(share: Share, { subDir, pvName }: Retirement): Promise<void> {
  if ((await readRecord(share, recordPath(subDir)))?.pvName !== pvName) {
    throw new Problem('busy', `${share.describe(subDir)} changed hands during its deletion`);
  }
}

/** Looks twice, since one listing can miss a file that is being renamed. */
async function hasImage(share: Share, folder: string): Promise<boolean> {
  const look = async (): Promise<boolean> => survey((await share.names(folder)) ?? []).generations.length > 0;
  return (await look()) || look();
}

/** The record goes after the image, since it is the proof that the image is ours. */
async function removeRemains(share: Share, folder: string): Promise<string | undefined> {
  if (await hasImage(share, folder)) {
    throw new Problem(
      'busy',
      `the image in ${share.describe(folder)} is still open on another client of the server`,
    );
  }
  await share.removeFile(recordPath(folder));
  return removeUnrecorded(share, folder);
}

async function removeUnrecorded(share: Share, folder: string): Promise<string | undefined> {
  const names = await share.names(folder);
  if (!names) return undefined;
  if (survey(names).generations.length > 0) {
    throw new Problem(
      'damaged',
      `${share.describe(folder)} has an image but no ${RECORD_NAME}, so nothing shows that it is this volume's: remove or move the folder on the server`,
    );
  }
  for (const name of names.filter(isScratch)) await share.removeFile(joinPath(folder, name));
  if (await share.removeEmptyFolder(folder)) return undefined;
  if (names.every(isScratch))
    throw new Problem('busy', `another node is at work in ${share.describe(folder)}`);
  return `kept ${share.describe(folder)}: it holds files that loopnas did not make`;
}
