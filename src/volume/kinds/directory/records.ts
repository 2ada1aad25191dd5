import { Problem } from '../../../base/errors.ts';
import { faultInName, RESERVED_PREFIX } from '../../../share/path.ts';
import type { Share } from '../../../share/share.ts';
import { readRecord, unlessUnreadable, type VolumeRecord } from '../../format/record.ts';
import type { Owner } from '../../owners/owner.ts';

// Pods see all of a directory volume, and several volumes may share one, so the records are kept apart.
export const DIRECTORY_RECORDS = `${RESERVED_PREFIX}-directories`;

export function directoryRecordPath(pvName: string): string {
  return `${DIRECTORY_RECORDS}/${pvName}.json`;
}

export function stateOf({ archivedAs, awaitsArchive }: VolumeRecord): Owner['state'] {
  if (archivedAs !== undefined) return 'archived';
  return awaitsArchive ? 'awaitsArchive' : 'live';
}

/** By the path of each. */
export async function listDirectoryRecords(
  share: Share,
  onUnreadable: (problem: Problem) => void,
): Promise<Map<string, VolumeRecord>> {
  const records = new Map<string, VolumeRecord>();
  for (const entry of (await share.entries(DIRECTORY_RECORDS)) ?? []) {
    // No PV's name starts with a dot, and what macOS and editors leave beside a file does.
    if (!entry.isFile() || !/^[^.].*\.json$/.test(entry.name)) continue;
    const path = `${DIRECTORY_RECORDS}/${entry.name}`;
    const record = await unlessUnreadable(readRecord(share, path), onUnreadable);
    if (record && (record.archivedAs ?? record.subDir).split(/[/\\]/).some(faultInName))
      onUnreadable(
        new Problem('damaged', `${share.describe(path)} names a folder outside its source: remove it`),
      );
    else if (record) records.set(path, record);
  }
  return records;
}
