import { open } from 'node:fs/promises';
import { punchHole } from './file.ts';

const BLOCK_BYTES = 4096;
const GROUP_BYTES = 8 * BLOCK_BYTES * BLOCK_BYTES;
const DESCRIPTOR_BYTES = 64;
/** Beyond three quarters of a group, mkfs spreads the descriptors out (meta_bg). */
const MOST_TABLE_BYTES = GROUP_BYTES / 2;

/**
 * The superblock and the table of all groups are repeated in group 1 and in each whose number is a power of 3, 5
 * or 7, which in a large filesystem is most of what mkfs writes. This leaves the first and the last of those backups.
 * The feature sparse_super2 keeps just as many, but would stop online growth. Only for an image fresh from our mkfs.
 */
export async function thinBackups(image: string, sizeBytes: number): Promise<void> {
  // mkfs may drop a last group that is not whole, so this never overrates the table.
  const groups = Math.floor(sizeBytes / GROUP_BYTES);
  const tableBytes = Math.ceil((groups * DESCRIPTOR_BYTES) / BLOCK_BYTES) * BLOCK_BYTES;
  if (tableBytes > MOST_TABLE_BYTES) return;
  const numbers: number[] = [];
  for (const base of [3, 5, 7]) for (let group = base; group < groups; group *= base) numbers.push(group);
  await using file = await open(image, 'r+');
  for (const group of numbers.sort((a, b) => a - b).slice(0, -1))
    await punchHole(file.fd, { start: group * GROUP_BYTES, bytes: BLOCK_BYTES + tableBytes });
}
