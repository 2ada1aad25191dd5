import { randomBytes } from 'node:crypto';
import { Problem } from '../../base/errors.ts';
import type { Reference } from '../../base/reference.ts';
import { joinPath, splitPath } from '../../share/path.ts';
import type { Share } from '../../share/share.ts';
import type { MountedShare } from '../../share/store.ts';
import { isSameVolume } from '../format/identity.ts';
import { createRecord, readRecord, recordPath, rewriteRecord, type VolumeRecord } from '../format/record.ts';
import { DIRECTORY_RECORDS, directoryRecordPath } from '../kinds/directory/records.ts';
import { refuseNesting } from '../kinds/image/create.ts';
import { settleVolume } from '../kinds/settle.ts';
import type { Owners } from '../owners/owners.ts';
import { removeEntry, type TrashEntry } from './entries.ts';

/** Gives a volume in the trash its old folder, or one beside that if it is taken. With `claim`, it is that claim's from now on. */
export async function undelete(
  mounted: MountedShare,
  owners: Owners,
  entry: TrashEntry,
  claim?: Reference,
): Promise<VolumeRecord> {
  const { share } = mounted;
  const { parent, name } = splitPath(entry.record.subDir);
  const isTaken = await share.stat(entry.record.subDir);
  const subDir = joinPath(parent, isTaken ? `${name.slice(0, 180)}-${randomBytes(4).toString('hex')}` : name);
  const path = share.fromRoot(subDir);
  const record = { ...entry.record, subDir, path, claim: claim ?? entry.record.claim };
  await refuseNesting(share, parent);
  await owners.occupy(mounted, record, async () => {
    await (record.volumeType === 'image'
      ? rewriteRecord(share, recordPath(entry.folder), record)
      : writeDirectoryRecord(share, record));
    await share.rename(entry.folder, subDir);
  });
  await removeEntry(share, entry);
  await settleVolume(share, record);
  return record;
}

async function writeDirectoryRecord(share: Share, record: VolumeRecord): Promise<void> {
  const path = directoryRecordPath(record.pvName);
  // An empty one was cut short by a kill.
  const present = (await share.stat(path))?.size ? await readRecord(share, path) : undefined;
  if (present && !isSameVolume(present, record))
    throw new Problem('exists', `a later volume is called ${record.pvName} too: delete that one first`);
  await share.makeFolders(DIRECTORY_RECORDS);
  await share.removeFile(path);
  await createRecord(share, path, record);
}
