import { isSamePath, joinPath, RESERVED_PREFIX, splitPath } from '../../../share/path.ts';
import { removeTree } from '../../../share/remove-tree.ts';
import { archiveFolder } from '../../format/archive.ts';
import {
  asDeleted,
  readRecord,
  removeRecord,
  rewriteRecord,
  type VolumeRecord,
} from '../../format/record.ts';
import { ownerOf } from '../../owners/owner.ts';
import { trashMsOf } from '../../settings/policies.ts';
import { addEntry, describeEntry } from '../../trash/entries.ts';
import type { Retired, Retirement } from '../retirement.ts';
import { directoryRecordPath } from './records.ts';

/** `discard` removes only an empty folder. */
export async function retireDirectory({
  mounted,
  owners,
  pvName,
  subDir,
  removal,
  trashMs,
  classPolicies,
}: Retirement): Promise<Retired> {
  const { share } = mounted;
  const path = directoryRecordPath(pvName);
  const record = await readRecord(share, path);
  if (!record || (record.archivedAs && (await share.stat(record.archivedAs)))) return {};
  if (!isSamePath(record.subDir, subDir))
    return {
      kept: `kept ${share.describe(subDir)}: the volume was made as ${share.describe(record.subDir)}`,
    };
  const amend = (change: Partial<VolumeRecord>): Promise<void> =>
    rewriteRecord(share, path, { ...record, ...change });

  const keepMs = trashMs ?? trashMsOf(record, classPolicies);
  const { folder } = share.source;
  const volume = { ...ownerOf(record, joinPath(folder, subDir)), recordPath: joinPath(folder, path) };
  return owners.vacate(mounted, volume, removal, async (reasonToKeep, isTaken) => {
    // A folder is renamed before it is emptied, so that a later volume never finds half of it. It
    // stays in its parent, since a pool may lose a part of what is moved to another.
    const scrap = joinPath(splitPath(subDir).parent, `${RESERVED_PREFIX}-deleted-${pvName}`);
    let leftover = await removeTree(share, scrap, { mayHaveLinks: true });
    let movedTo: string | undefined;
    const exists = Boolean(await share.stat(subDir));
    const reason = exists ? reasonToKeep : undefined;
    // A volume that is the source itself has no folder that could be renamed.
    if (exists && removal === 'archive' && subDir) {
      // The record is not removed, since it keeps the deletion of another volume from erasing this folder. The archive's
      // name is written to it before the rename, so that a repeat after a kill never moves a later volume's folder.
      await (reason
        ? amend({ awaitsArchive: true, archivedAs: undefined })
        : archiveFolder(share, subDir, isTaken, (archivedAs) => amend({ archivedAs })));
    } else {
      if (exists && !reason && removal === 'discard') await share.removeEmptyFolder(subDir);
      else if (exists && !reason && keepMs > 0) {
        const entry = await addEntry(share, record, keepMs);
        await share.rename(subDir, entry.folder);
        movedTo = describeEntry(share, entry);
      } else if (exists && !reason) {
        await share.rename(subDir, scrap);
        leftover = await removeTree(share, scrap, { mayHaveLinks: true });
      }
      await removeRecord(share, path, asDeleted(record));
    }
    return { movedTo, kept: reason ? `kept ${share.describe(subDir)}: ${reason}` : leftover };
  });
}
