import { expect, test } from 'vitest';
import { forEachChunk } from '../../../src/volume/content/chunks.ts';
import { leavingRoom } from '../../../src/volume/content/room.ts';
import { fc } from '../seeded.ts';

const MiB = 2 ** 20;
const RESERVED = 64 * MiB;
const progress = { signal: new AbortController().signal, report: () => undefined };
const pages = (max) => fc.integer({ min: 1, max: max / 4096 }).map((count) => count * 4096);

test('a copy leaves the working space free, and finishes if it fits', () =>
  fc.assert(
    fc.asyncProperty(
      fc.array(pages(200 * MiB), { maxLength: 8 }),
      pages(800 * MiB),
      fc.constantFrom(4 * MiB, 64 * MiB),
      async (sizes, spareBytes, chunkBytes) => {
        let freeBytes = RESERVED + spareBytes;
        const share = {
          describe: () => '//nas/a',
          readSpace: async () => ({ totalBytes: 2 ** 40, freeBytes }),
        };
        const copy = async ({ bytes }) => {
          freeBytes -= Math.min(bytes, chunkBytes);
          return Math.min(bytes, chunkBytes);
        };
        const extents = sizes.map((bytes, index) => ({ start: index * 256 * MiB, bytes }));
        const error = await forEachChunk(extents, 'copying', leavingRoom(share, copy), progress).catch(
          (e) => e,
        );

        expect(freeBytes).toBeGreaterThanOrEqual(RESERVED);
        if (error) expect([error.kind, freeBytes < RESERVED + MiB]).toEqual(['full', true]);
        else expect(RESERVED + spareBytes - freeBytes).toBe(sizes.reduce((sum, bytes) => sum + bytes, 0));
      },
    ),
  ));

test.for([
  { spareMiB: 100_000, looks: 2 },
  { spareMiB: 4096, looks: 8 },
  { spareMiB: 512, looks: 32 },
])('a copy of 2 GiB with $spareMiB MiB to spare asks for the free space $looks times', async (row) => {
  let looks = 0;
  const readSpace = async () => (looks++, { totalBytes: 2 ** 40, freeBytes: RESERVED + row.spareMiB * MiB });
  const copy = async ({ bytes }) => Math.min(bytes, 64 * MiB);
  await forEachChunk(
    [{ start: 0, bytes: 2048 * MiB }],
    'copying',
    leavingRoom({ readSpace }, copy),
    progress,
  );
  expect(looks).toBe(row.looks);
});
