import { expect, test } from 'vitest';
import { showsCompression } from '../../../src/volume/content/reservation.ts';

test.for([
  ['stores all', [8, 3, 11], false],
  ['is btrfs, and compresses', [8, 3, 3.3], true],
  ['is btrfs, and has not committed yet', [8, 3, 0], undefined],
  ['is ZFS, and compresses', [0, 3, 3], true],
  ['is ZFS, and has not committed yet', [0, 0, 0], undefined],
])('a server that %s', ([, mebibytes, verdict]) => {
  const [byZeros, byNoise, ofFreeSpace] = mebibytes.map((count) => count * 1024 ** 2);
  expect(showsCompression({ byZeros, byNoise, ofFreeSpace })).toBe(verdict);
});
