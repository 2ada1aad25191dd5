import { expect, test } from 'vitest';
import { overlaps } from '../../../../src/share/path.ts';
import { PathIndex } from '../../../../src/volume/owners/path-index.ts';
import { fc } from '../../seeded.ts';

const path = fc.array(fc.constantFrom('a', 'A', 'ab', 'b'), { maxLength: 3 }).map((names) => names.join('/'));

test('the index finds what a look at every item would, after any changes', () => {
  const change = fc.tuple(fc.constantFrom('1', '2', '3', '4', '5'), fc.option(path));
  fc.assert(
    fc.property(fc.array(change, { maxLength: 20 }), path, (changes, asked) => {
      const [index, all] = [new PathIndex(), new Map()];
      for (const [id, path] of changes) {
        all.set(id, path === null ? undefined : { id, path });
        index.set(id, all.get(id));
      }
      const idsOf = (items) => items.map(({ id }) => id).sort();
      expect(idsOf(index.overlapping(asked))).toEqual(
        idsOf([...all.values()].filter((item) => item && overlaps(item.path, asked))),
      );
    }),
  );
});
