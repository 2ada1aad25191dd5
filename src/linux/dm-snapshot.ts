// dm-snapshot keeps a device's content of one instant: before a chunk of the origin is first written, the
// kernel saves the old one in a store. This file has its tables, and reads a store in the persistent format.
import { hasCode, Problem } from '../base/errors.ts';
import { describeTarget, loadTable, numberOf } from './device-mapper.ts';
import type { Device } from './loop.ts';

/** A chunk in the store. Both are offsets in bytes. */
export interface SavedChunk {
  inOrigin: number;
  inStore: number;
}

export const CHUNK_BYTES = 65_536;
const CHUNK_SECTORS = CHUNK_BYTES / 512;
const ENTRY_BYTES = 16;
const ENTRIES_PER_INDEX = CHUNK_BYTES / ENTRY_BYTES;

/** Nothing is saved until a device has the table of `fitOrigin`. */
export async function fitSnapshot(label: string, origin: Device, store: Device): Promise<void> {
  const parameters = `${numberOf(origin)} ${numberOf(store)} P ${CHUNK_SECTORS}`;
  try {
    await loadTable(label, { sizeOf: origin, target: 'snapshot', parameters, takesWrites: true });
  } catch (error) {
    if (!hasCode(error, 'EINVAL')) throw error;
    const advice = 'run `modprobe dm-snapshot` on the node';
    throw new Problem('unsupported', `this kernel lacks the module for copying a mounted volume: ${advice}`, {
      cause: error,
    });
  }
}

/**
 * Starts the snapshot at this instant. One system call holds new I/O, waits for that under way and goes on,
 * so no kill leaves it held.
 */
export function fitOrigin(label: string, origin: Device): Promise<void> {
  return loadTable(label, { sizeOf: origin, target: 'snapshot-origin', parameters: numberOf(origin) });
}

export async function isOriginOn(label: string, origin: Device): Promise<boolean> {
  return (await describeTarget(label, 'table')) === numberOf(origin);
}

/**
 * How many chunks the store holds. Undefined once the kernel has given the snapshot up, as it does when the
 * store is full.
 */
export async function countSavedChunks(label: string): Promise<number | undefined> {
  const [, used] = /^(\d+)\/\d+ \d+$/.exec(await describeTarget(label, 'status')) ?? [];
  return used === undefined ? undefined : chunksIn(Number(used) * 512);
}

/** The kernel's own figure for the indexes lags behind while chunks are on their way. */
export function chunksIn(usedBytes: number): number {
  const afterFirstIndex = usedBytes / CHUNK_BYTES - 2;
  return afterFirstIndex - Math.floor(afterFirstIndex / (ENTRIES_PER_INDEX + 1));
}

/** The size of a store that can save all of an origin. */
export function storeBytesFor(originBytes: number): number {
  const chunks = Math.ceil(originBytes / CHUNK_BYTES);
  return (chunks + Math.ceil(chunks / ENTRIES_PER_INDEX) + 2) * CHUNK_BYTES;
}

/**
 * A store is a header, and then groups of an index and the chunks that it lists. An entry is the chunk's
 * number in the origin and in the store. The first entry of zeros ends the list.
 */
export async function listSavedChunks(
  readChunk: (position: number) => Promise<Buffer>,
): Promise<SavedChunk[]> {
  const chunks: SavedChunk[] = [];
  for (let group = 0; ; group++) {
    const index = await readChunk((1 + group * (ENTRIES_PER_INDEX + 1)) * CHUNK_BYTES);
    const offsetAt = (at: number): number => Number(index.readBigUInt64LE(at)) * CHUNK_BYTES;
    for (let at = 0; at < CHUNK_BYTES; at += ENTRY_BYTES) {
      if (offsetAt(at + 8) === 0) return chunks.sort((a, b) => a.inOrigin - b.inOrigin);
      chunks.push({ inOrigin: offsetAt(at), inStore: offsetAt(at + 8) });
    }
  }
}
