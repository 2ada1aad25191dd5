import type { Share } from '../../share/share.ts';
import { recordPath, type VolumeRecord } from '../format/record.ts';
import { directoryRecordPath } from './directory/records.ts';

/** Call it before anyone is told of a volume that a rename put in place, which a power cut could otherwise undo. */
export function settleVolume(share: Share, { volumeType, subDir, pvName }: VolumeRecord): Promise<void> {
  return share.settle(volumeType === 'directory' ? directoryRecordPath(pvName) : recordPath(subDir));
}
