import { expect, test } from 'vitest';
import { formatQuantity, GiB, MiB, parseQuantity } from '../../../src/base/quantity.ts';
import { imageSize, MAX_IMAGE_BYTES } from '../../../src/volume/format/size.ts';
import { fc } from '../seeded.ts';

test.for([
  ['1Gi', GiB, GiB],
  ['1G', 1e9, 954 * MiB],
  ['1.5Gi', 1.5 * GiB, 1.5 * GiB],
  ['500M', 5e8, 477 * MiB],
  ['1e9', 1e9, 954 * MiB],
  ['1073741824', GiB, GiB],
  ['1Mi', MiB, 16 * MiB],
  ['1181116006400m', 1181116007, 1127 * MiB],
])('%s is %d bytes, in an ext4 image of %d', ([text, bytes, imageBytes]) => {
  expect(parseQuantity('size', text)).toBe(bytes);
  expect(imageSize(bytes, 'ext4')).toBe(imageBytes);
});

test('100m is refused with the likely meaning', () =>
  expect(() => parseQuantity('size', '100m')).toThrow('Did you mean 100Mi?'));

test.for(['', 'Gi', '1 GB', '-1Gi', '1.2.3', '1e999'])('%j is not a size', (text) =>
  expect(() => parseQuantity('size', text)).toThrow('not a size'),
);

test('a size past the maximum is refused', () =>
  expect(() => imageSize(parseQuantity('size', '1Ei'), 'ext4')).toThrow('maximum of 15Ti'));

test('a size reads back as itself, and its image is no smaller', () => {
  fc.assert(
    fc.property(
      fc.integer({ min: 0, max: MAX_IMAGE_BYTES }),
      fc.constantFrom('ext4', 'xfs', undefined),
      (bytes, fsType) => {
        expect(parseQuantity('size', formatQuantity(bytes))).toBe(bytes);
        const image = imageSize(bytes, fsType);
        expect(image).toBeGreaterThanOrEqual(bytes);
        expect(image).toBeLessThanOrEqual(Math.max(bytes + MiB, 300 * MiB));
        expect(parseQuantity('size', formatQuantity(image))).toBe(image);
      },
    ),
  );
});
