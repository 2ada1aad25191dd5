import { isDeepStrictEqual } from 'node:util';
import { joinPath } from '../share/path.ts';
import type { Share } from '../share/share.ts';
import { readRecord, recordPath, rewriteRecord, type VolumeRecord } from './format/record.ts';
import { directoryRecordPath } from './kinds/directory/records.ts';
import { isSamePath } from './owners/owner.ts';

export type Binding = Pick<VolumeRecord, 'pvName' | 'volumeType' | 'subDir' | 'claim' | 'storageClass'>;

/**
 * Writes into a volume's record what its PV says now: whose it is, and that it is in use at that place,
 * also if that was once its archive. A record of another volume is left alone.
 */
export async function recordBinding(share: Share, binding: Binding): Promise<void> {
  const { pvName, volumeType, subDir } = binding;
  const file = volumeType === 'image' ? recordPath(subDir) : directoryRecordPath(pvName);
  const record = await readRecord(share, file);
  if (record?.pvName !== pvName) return;
  if (volumeType === 'directory' && !isSamePath(record.archivedAs ?? record.subDir, subDir)) return;
  const path = joinPath(share.source.folder, subDir);
  const json = JSON.stringify({
    ...record,
    ...binding,
    path,
    archivedAs: undefined,
    awaitsArchive: undefined,
  });
  const current = JSON.parse(json) as VolumeRecord;
  if (!isDeepStrictEqual(current, record)) await rewriteRecord(share, file, current);
}
