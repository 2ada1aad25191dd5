import { randomBytes, randomUUID } from 'node:crypto';
import crc32c from 'crc-32/crc32c.js';

/** A run of blocks of an image. */
export interface Piece {
  start: number;
  data: Buffer;
}

const BLOCK_BYTES = 4096;
const SUPERBLOCK = { firstAt: 1024, magic: 0x38, uuid: 0x68, hashSeed: 0xec, checksum: 0x3fc };
const JOURNAL = { magic: 0, uuid: 0x30 };
const MAGIC = { superblock: 0xef53, journal: 0xc03b3998 };
const UUID_BYTES = 16;

/**
 * Copies the pieces of an ext4 filesystem that was never mounted, and gives the copy a UUID and a seed
 * for directory hashes of its own. It must have metadata_csum_seed, so that only superblocks change.
 */
export function withNewIdentity(pieces: Piece[]): Piece[] {
  const uuidIn = (block: Buffer, at: number): Buffer => block.subarray(at, at + UUID_BYTES);
  const old = uuidIn(pieces[0]?.data ?? Buffer.alloc(0), SUPERBLOCK.firstAt + SUPERBLOCK.uuid);
  const uuid = Buffer.from(randomUUID().replaceAll('-', ''), 'hex');
  const hashSeed = randomBytes(UUID_BYTES);
  return pieces.map(({ start, data: original }) => {
    const data = Buffer.from(original);
    for (let at = 0; at < data.length; at += BLOCK_BYTES) {
      const block = data.subarray(start + at === 0 ? SUPERBLOCK.firstAt : at);
      if (block.readUInt32BE(JOURNAL.magic) === MAGIC.journal && uuidIn(block, JOURNAL.uuid).equals(old))
        uuid.copy(block, JOURNAL.uuid);
      if (block.readUInt16LE(SUPERBLOCK.magic) !== MAGIC.superblock) continue;
      if (!uuidIn(block, SUPERBLOCK.uuid).equals(old)) continue;
      uuid.copy(block, SUPERBLOCK.uuid);
      hashSeed.copy(block, SUPERBLOCK.hashSeed);
      // ext4 leaves out the last inversion of a CRC.
      block.writeInt32LE(~crc32c.buf(block.subarray(0, SUPERBLOCK.checksum)), SUPERBLOCK.checksum);
    }
    return { start, data };
  });
}
