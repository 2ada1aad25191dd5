import { randomBytes } from 'node:crypto';
import { expect, test } from 'vitest';
import { seal, unseal } from '../../../src/share/seal.ts';
import { fc } from '../seeded.ts';

const key = randomBytes(32);

test('a sealed Secret opens with its key alone, and only as it was sealed', () => {
  fc.assert(
    fc.property(fc.string({ unit: 'grapheme' }), fc.nat(), (password, place) => {
      const content = { secret: { label: 'Secret a/b', values: { password } }, volume: 'v', namespace: 'n' };
      const text = seal(key, content);
      expect(unseal(key, text)).toEqual(content);
      expect(unseal(randomBytes(32), text)).toBeUndefined();
      const changed = Buffer.from(text, 'base64');
      changed[place % changed.length] ^= 1;
      expect(unseal(key, changed.toString('base64'))).toBeUndefined();
    }),
  );
});
