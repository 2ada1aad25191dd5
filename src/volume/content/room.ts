// A full share stops every volume on it, so a copy gives up before that.
import { formatBytes, GiB, MiB } from '../../base/quantity.ts';
import type { Share } from '../../share/share.ts';
import { TooFull, workingSpaceBytes } from '../format/size.ts';
import type { ChunkHandler } from './chunks.ts';

/** The part of the spare space that a copy may fill before it asks again, since others write to the share too. */
const TRUSTED = { part: 1 / 16, leastBytes: 64 * MiB, mostBytes: GiB };

export function tooFull(share: Share, freeBytes: number, reservedBytes: number, neededBytes = 0): TooFull {
  const needs = neededBytes > 0 ? `needs ${formatBytes(neededBytes)} and ` : '';
  return new TooFull(
    reservedBytes + neededBytes - freeBytes,
    `the share ${share.describe()} is too full: the copy ${needs}must leave ${formatBytes(reservedBytes)} for the volumes, and ${formatBytes(freeBytes)} is free. Free some space, or remove snapshots`,
  );
}

/** Keeps a copy out of the volumes' working space. A timer would be too late, since a server can copy that much in an instant. */
export function leavingRoom(share: Share, handle: ChunkHandler): ChunkHandler {
  let allowedBytes = 0;
  return async ({ start, bytes }) => {
    if (Math.min(bytes, TRUSTED.leastBytes) > allowedBytes) {
      const space = await share.readSpace();
      const reservedBytes = workingSpaceBytes(space);
      allowedBytes = trustedPartOf(space.freeBytes - reservedBytes);
      if (allowedBytes <= 0) throw tooFull(share, space.freeBytes, reservedBytes, bytes);
    }
    const copiedBytes = await handle({ start, bytes: Math.min(bytes, allowedBytes) });
    allowedBytes -= copiedBytes;
    return copiedBytes;
  };
}

/** In whole MiB, since a server clones only whole blocks. */
function trustedPartOf(spareBytes: number): number {
  const wantedBytes = Math.max(TRUSTED.leastBytes, spareBytes * TRUSTED.part);
  return Math.floor(Math.min(wantedBytes, TRUSTED.mostBytes, spareBytes) / MiB) * MiB;
}
