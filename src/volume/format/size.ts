import { Problem } from '../../base/errors.ts';
import { formatBytes, formatQuantity, GiB, MiB, TiB } from '../../base/quantity.ts';
import { minimumBytes } from '../../linux/mkfs.ts';
import type { Space } from '../../share/share.ts';
import type { VolumeRecord } from './record.ts';

/** The largest file that ext4, the usual disk of a NAS, can hold is just under 16 TiB. */
export const MAX_IMAGE_BYTES = 15 * TiB;

/** The size of the image that serves a request: whole MiB, and no less than its filesystem needs. */
export function imageSize(requestedBytes: number, fsType: VolumeRecord['fsType']): number {
  if (requestedBytes > MAX_IMAGE_BYTES) {
    throw new Problem(
      'range',
      `size ${formatBytes(requestedBytes)} is over the maximum of ${formatQuantity(MAX_IMAGE_BYTES)}: ask for less`,
    );
  }
  const minimum = fsType === 'ext4' || fsType === 'xfs' ? minimumBytes[fsType] : MiB;
  return Math.max(minimum, Math.ceil(requestedBytes / MiB) * MiB);
}

/** Work that was not begun, or was given up, for lack of space. */
export class TooFull extends Problem {
  readonly missingBytes: number;

  constructor(missingBytes: number, message: string) {
    super('full', message);
    this.missingBytes = missingBytes;
  }
}

/** Fails before anything is written, so that a reservation that cannot succeed does not fill the share. */
export function requireSpace(share: string, freeBytes: number, neededBytes: number): void {
  if (freeBytes >= neededBytes) return;
  throw new TooFull(
    neededBytes - freeBytes,
    `the share ${share} is too full: this needs ${formatBytes(neededBytes)}, and ${formatBytes(freeBytes)} is free. Free some space on the server`,
  );
}

/** With less than this free, a share counts as full: a volume that was mounted afresh would soon stop again. */
export function workingSpaceBytes({ totalBytes }: Space): number {
  return Math.min(64 * MiB, Math.floor(totalBytes / 20));
}

/** What scheduled snapshots and the trash leave free. Nobody watches those, so it is more than the working space. */
export function headroomBytes({ totalBytes }: Space): number {
  return Math.min(10 * GiB, Math.floor(totalBytes / 10));
}
