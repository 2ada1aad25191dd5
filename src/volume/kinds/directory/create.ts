import { isProblem, Problem } from '../../../base/errors.ts';
import { KeyedQueue } from '../../../base/keyed-queue.ts';
import { joinPath, RESERVED_PREFIX } from '../../../share/path.ts';
import type { Share } from '../../../share/share.ts';
import { shareIdentity } from '../../../share/source.ts';
import { archiveFolder } from '../../format/archive.ts';
import { RECORD_NAME, survey } from '../../format/layout.ts';
import { createRecord, readRecord, rewriteRecord, type VolumeRecord } from '../../format/record.ts';
import { inStagingFolder } from '../../format/staging.ts';
import { refuseNesting } from '../image/create.ts';

// Pods see all of a directory volume, and several volumes may share one, so the records are kept apart.
export const DIRECTORY_RECORDS = `${RESERVED_PREFIX}-directories`;

// Volumes may share a folder, so none may take one between another's look at it and its removal.
const turns = new KeyedQueue();

/** Makes the folder, or takes the one that is there. Only one that loopnas made is ever deleted. */
export function createDirectoryVolume(share: Share, wanted: VolumeRecord): Promise<VolumeRecord> {
  return turns.run(shareIdentity(share.source), async () => {
    const path = directoryRecordPath(wanted.pvName);
    const earlier = await readRecord(share, path);
    // A CSI caller may use a name again, and the record of its archived namesake stays for `restore`.
    const isRetired = earlier?.archivedAs !== undefined || earlier?.awaitsArchive;
    if (isRetired) await share.rename(path, directoryRecordPath(`${wanted.pvName}.${Date.now()}`));
    const record = (!isRetired && earlier) || (await writeNewRecord(share, wanted));
    await share.makeFolders(record.subDir);
    return record;
  });
}

/** `discard` removes only an empty folder. Returns what was left on the share and why, if anything. */
export function retireDirectory(
  share: Share,
  pvName: string,
  action: 'delete' | 'archive' | 'discard',
): Promise<string | undefined> {
  return turns.run(shareIdentity(share.source), async () => {
    const path = directoryRecordPath(pvName);
    const record = await readRecord(share, path);
    if (!record || (record.archivedAs && (await share.stat(record.archivedAs)))) return undefined;
    const exists = Boolean(await share.stat(record.subDir));
    const reason = exists ? await reasonToKeep(share, record, action) : undefined;
    const amend = (change: Partial<VolumeRecord>): Promise<void> =>
      rewriteRecord(share, path, { ...record, ...change });

    if (exists && action === 'archive') {
      // The record stays. It keeps others from deleting a folder that was kept, and it learns the
      // archive's name before the rename, so that a repeat never moves a later volume's folder.
      await (reason
        ? amend({ awaitsArchive: true })
        : archiveFolder(share, record.subDir, (archivedAs) => amend({ archivedAs })));
    } else {
      if (exists && !reason) await removeFolder(share, record, action === 'discard');
      await share.removeFile(path);
    }
    return reason && `kept ${share.describe(record.subDir)}: ${reason}`;
  });
}

export async function listDirectoryRecords(
  share: Share,
  onUnreadable: (problem: Problem) => void,
): Promise<VolumeRecord[]> {
  const records: VolumeRecord[] = [];
  for (const name of ((await share.names(DIRECTORY_RECORDS)) ?? []).filter((entry) =>
    entry.endsWith('.json'),
  )) {
    try {
      const record = await readRecord(share, `${DIRECTORY_RECORDS}/${name}`);
      if (record) records.push(record);
    } catch (error) {
      if (!isProblem(error, 'damaged', 'unsupported')) throw error;
      onUnreadable(error);
    }
  }
  return records;
}

export function directoryRecordPath(pvName: string): string {
  return `${DIRECTORY_RECORDS}/${pvName}.json`;
}

async function writeNewRecord(share: Share, wanted: VolumeRecord): Promise<VolumeRecord> {
  await refuseNesting(share, wanted.subDir);
  const existing = await share.stat(wanted.subDir);
  if (existing && !existing.isDirectory()) {
    throw new Problem('exists', `${share.describe(wanted.subDir)} is not a folder: choose another subDir`);
  }
  const twins = existing
    ? (await otherVolumes(share, wanted)).filter((other) => isSameFolder(other.subDir, wanted.subDir))
    : [];
  const record = { ...wanted, ownsFolder: !existing || twins.some((twin) => twin.ownsFolder) };
  await share.makeFolders(DIRECTORY_RECORDS);
  await inStagingFolder(share, record.pvName, async (staging) => {
    await createRecord(share, `${staging}/${RECORD_NAME}`, record);
    await share.rename(`${staging}/${RECORD_NAME}`, directoryRecordPath(record.pvName));
  });
  return record;
}

/** By way of a staging folder, so that a later volume never finds it half emptied. */
async function removeFolder(
  share: Share,
  { pvName, subDir }: VolumeRecord,
  onlyIfEmpty: boolean,
): Promise<void> {
  if (onlyIfEmpty) await share.removeEmptyFolder(subDir);
  else await inStagingFolder(share, pvName, (staging) => share.rename(subDir, `${staging}/deleted`));
}

async function reasonToKeep(share: Share, record: VolumeRecord, action: string): Promise<string | undefined> {
  if (!record.ownsFolder) return 'loopnas did not make it';
  const neighbour = (await otherVolumes(share, record))
    .filter((other) => !(other.awaitsArchive && action === 'archive'))
    .find((other) => isWithin(other.subDir, record.subDir) || isWithin(record.subDir, other.subDir));
  if (neighbour) return `the volume ${neighbour.pvName} has data in it too`;
  return (await containsVolumes(share, record.subDir)) ? 'there are other volumes inside it' : undefined;
}

async function otherVolumes(share: Share, { pvName }: VolumeRecord): Promise<VolumeRecord[]> {
  const records = await listDirectoryRecords(share, (problem) => {
    throw problem;
  });
  return records.filter((other) => other.pvName !== pvName && !other.archivedAs);
}

async function containsVolumes(share: Share, folder: string): Promise<boolean> {
  const entries = (await share.entries(folder)) ?? [];
  const names = entries.map((entry) => entry.name);
  if (
    names.includes(DIRECTORY_RECORDS) ||
    (names.includes(RECORD_NAME) && survey(names).generations.length > 0)
  )
    return true;
  for (const entry of entries) {
    if (entry.isDirectory() && (await containsVolumes(share, joinPath(folder, entry.name)))) return true;
  }
  return false;
}

function isSameFolder(a: string, b: string): boolean {
  return isWithin(a, b) && isWithin(b, a);
}

function isWithin(inner: string, outer: string): boolean {
  return `${inner}/`.toLowerCase().startsWith(`${outer}/`.toLowerCase());
}
