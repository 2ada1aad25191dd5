import { Problem } from '../../../base/errors.ts';
import { joinPath, splitPath } from '../../../share/path.ts';
import { removeEmptied, removeTree, setAside } from '../../../share/remove-tree.ts';
import { isLitter } from '../../../share/server-names.ts';
import type { Share } from '../../../share/share.ts';
import { moveFolder, withImage } from '../../fencing/lock.ts';
import { archiveFolder } from '../../format/archive.ts';
import { hasClaim, pvNamesOf } from '../../format/identity.ts';
import { isScratch, RECORD_NAME, survey } from '../../format/layout.ts';
import {
  asDeleted,
  createRecord,
  readRecord,
  recordPath,
  removeRecord,
  type VolumeRecord,
} from '../../format/record.ts';
import { ownerOf } from '../../owners/owner.ts';
import { trashMsOf } from '../../settings/policies.ts';
import { addEntry, describeEntry } from '../../trash/entries.ts';
import type { Retired, Retirement } from '../retirement.ts';

export async function retireImage(job: Retirement): Promise<Retired> {
  const { mounted, owners, pvName, subDir, removal } = job;
  const { share } = mounted;
  const seen = await readRecord(share, recordPath(subDir));
  // Only a volume that was made for this claim is discarded. One that it took back holds an earlier claim's data.
  if (removal === 'discard' && (seen?.pvName !== pvName || seen.formerPvNames)) return {};
  if (seen && seen.pvName !== pvName) {
    const isHandedOn = pvNamesOf(seen).includes(pvName) || hasClaim(seen, job.claim);
    return isHandedOn
      ? {}
      : { kept: `kept ${share.describe(subDir)}: it belongs to the volume ${seen.pvName}` };
  }

  const path = share.fromRoot(subDir);
  const volume = seen
    ? ownerOf(seen, path)
    : ({ pvName, namespace: undefined, path, volumeType: 'image', state: 'live' } as const);
  return owners.vacate(mounted, volume, removal, async (reason, isTaken) => {
    if (reason) return { kept: `kept ${share.describe(subDir)}: ${reason}` };
    if (!seen) return { kept: await removeUnrecorded(share, subDir) };
    let movedTo: string | undefined;
    await confirmIdentity(job);
    if (await hasImage(share, subDir)) {
      if (removal === 'archive') return archiveImage(job, isTaken);
      const trashMs = removal === 'discard' ? 0 : (job.trashMs ?? trashMsOf(seen, job.classPolicies));
      if (trashMs > 0 && (await holdsOnlyOurs(share, subDir))) return trashFolder(job, trashMs);
      movedTo = await removeImage(job, trashMs);
    }
    return { movedTo, kept: await removeRemains(share, subDir, seen) };
  });
}

async function archiveImage(job: Retirement, isTaken: (path: string) => boolean): Promise<Retired> {
  const { mounted, subDir } = job;
  const archive = await moveFolder(mounted, subDir, job, async () => {
    await confirmIdentity(job);
    return archiveFolder(mounted.share, subDir, isTaken);
  });
  return { movedTo: `it is now the archive ${mounted.share.describe(archive)}` };
}

/** The whole folder is renamed, since a pool of disks may refuse to move the image into a new one. */
async function trashFolder(job: Retirement, trashMs: number): Promise<Retired> {
  const { mounted, subDir } = job;
  const { share } = mounted;
  const retired: Retired = {};
  await moveFolder(mounted, subDir, job, async () => {
    const entry = await addEntry(share, { ...(await confirmIdentity(job)), subDir }, trashMs);
    // An earlier attempt may have left a record there.
    await removeTree(share, entry.folder);
    await share.rename(subDir, entry.folder);
    retired.movedTo = describeEntry(share, entry);
    return entry.folder;
  });
  return retired;
}

/** Erases the image, or moves it to the trash and says so. Other files in its folder stay where they are. */
function removeImage(job: Retirement, trashMs: number): Promise<string | undefined> {
  const { mounted, subDir, requester, progress } = job;
  const { share } = mounted;
  // The server would let us delete a locked image, so the lock must be ours.
  return withImage(mounted, subDir, { requester, mode: 'write', progress }, async (image) => {
    const record = { ...(await confirmIdentity(job)), subDir };
    if (trashMs === 0) return void (await share.removeFile(image.path));
    const entry = await addEntry(share, record, trashMs);
    await share.makeFolders(entry.folder);
    await share.removeFile(recordPath(entry.folder));
    await createRecord(share, recordPath(entry.folder), record);
    await share.rename(image.path, joinPath(entry.folder, splitPath(image.path).name));
    return describeEntry(share, entry);
  });
}

async function holdsOnlyOurs(share: Share, folder: string): Promise<boolean> {
  const names = (await share.names(folder)) ?? [];
  const rest = names.filter((name) => name !== RECORD_NAME && !isScratch(name) && !isLitter(name));
  return rest.length === 1 && survey(rest).generations.length === 1;
}

/** While we waited for a lock, a later claim may have taken the volume back, or its folder. */
async function confirmIdentity({ mounted: { share }, subDir, pvName }: Retirement): Promise<VolumeRecord> {
  const record = await readRecord(share, recordPath(subDir));
  if (record?.pvName === pvName) return record;
  throw new Problem('busy', `${share.describe(subDir)} changed hands during its deletion`);
}

/** Looks twice, since one listing can miss a file that is being renamed. */
async function hasImage(share: Share, folder: string): Promise<boolean> {
  const look = async (): Promise<boolean> => survey((await share.names(folder)) ?? []).generations.length > 0;
  return (await look()) || look();
}

/** Removes the record once the image has gone. A repeat after a kill needs the record to know whose image it is. */
async function removeRemains(
  share: Share,
  folder: string,
  record: VolumeRecord,
): Promise<string | undefined> {
  if (await hasImage(share, folder)) {
    throw new Problem(
      'busy',
      `the image in ${share.describe(folder)} is still open on another client of the server`,
    );
  }
  await removeRecord(share, recordPath(folder), asDeleted(record));
  return removeUnrecorded(share, folder);
}

async function removeUnrecorded(share: Share, folder: string): Promise<string | undefined> {
  const entries = await share.entries(folder);
  if (!entries) return undefined;
  const names = entries.map(({ name }) => name);
  if (survey(names).generations.length > 0) {
    throw new Problem(
      'damaged',
      `${share.describe(folder)} has an image but no ${RECORD_NAME}, so nothing shows that it is this volume's: remove or move the folder on the server`,
    );
  }
  const isOurs = names.every((name) => isScratch(name) || isLitter(name));
  for (const entry of entries.filter(({ name }) => isOurs || isScratch(name))) {
    const path = joinPath(folder, entry.name);
    await (entry.isDirectory() ? removeTree(share, path) : share.removeFile(path));
  }
  if (!isOurs) return `kept ${share.describe(folder)}: it holds files that loopnas did not make`;
  return (await removeEmptied(share, folder)) ? undefined : setAside(share, folder);
}
