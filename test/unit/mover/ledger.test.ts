import fc from 'fast-check';
import { expect, test } from 'vitest';
import { findDifferences, Ledger, SETTLE_SECONDS } from '../../../src/mover/copy/ledger.ts';

const path = fc.constantFrom('a', 'b', 'c', 'd');
const step = fc.oneof(
  fc.record({
    does: fc.constantFrom('write', 'writeMapped', 'remove', 'link', 'moveFolder'),
    path,
    other: path,
  }),
  fc.record({ does: fc.constant('wait'), seconds: fc.constantFrom(1, 20, 40) }),
  fc.record({ does: fc.constantFrom('pass', 'brokenPass') }),
);

const groupsOf = (tree) =>
  [...tree]
    .map(([name, file]) => [
      name,
      file.data,
      [...tree]
        .filter(([, other]) => other === file)
        .map(([twin]) => twin)
        .sort(),
    ])
    .sort();

test('whatever pods did between the passes, the last makes the copy equal, hard links too', () => {
  fc.assert(
    fc.property(
      fc.array(step, { maxLength: 40, size: 'max' }),
      fc.constantFrom(0, -3600, 3600),
      (steps, skew) => {
        const [ledger, original, copy] = [new Ledger(), new Map(), new Map()];
        let [now, count] = [10_000, 0];
        const pass = (isBroken, isBusy) => {
          const linksOf = (file) => [...original.values()].filter((other) => other === file).length;
          const files = new Map(
            [...original].map(([name, file]) => [
              name,
              `f 1 0 ${file.inode} ${linksOf(file)} ${file.changedAt + skew}`,
            ]),
          );
          const changes = ledger.begin(files);
          for (const name of changes.stale) copy.delete(name);
          const made = new Map();
          for (const name of changes.changed) {
            const file = original.get(name);
            expect(copy.has(name)).toBe(false);
            made.set(file, made.get(file) ?? { data: isBroken ? 'torn' : file.data });
            copy.set(name, made.get(file));
          }
          if (!isBroken) ledger.finish(files, changes, { from: now, to: now, isBusy });
        };
        for (const { does, path: name, other, seconds } of steps) {
          const file = original.get(name);
          // A rename of a folder changes no time of its files.
          if (file && does !== 'writeMapped' && does !== 'moveFolder') file.changedAt = now;
          if (does === 'wait') now += seconds;
          else if (does.endsWith('ass')) pass(does === 'brokenPass', true);
          else if (does === 'write')
            original.set(name, Object.assign(file ?? { inode: count, changedAt: now }, { data: count++ }));
          else if (does === 'writeMapped' && file && now - file.changedAt <= SETTLE_SECONDS)
            file.data = count++;
          else if (does === 'remove') original.delete(name);
          else if (file && !original.has(other) && does === 'link') original.set(other, file);
          else if (file && !original.has(other) && does === 'moveFolder')
            original.set(other, file).delete(name);
        }
        pass(false, false);
        expect(groupsOf(copy)).toEqual(groupsOf(original));
      },
    ),
    { numRuns: 2000, seed: 1 },
  );
});

test('a file that has not changed is copied again only until it has had its times for long enough', () => {
  const [ledger, files] = [
    new Ledger(),
    new Map([
      ['old', 'f 1 0 1 1 10'],
      ['young', 'f 1 0 2 1 99'],
    ]),
  ];
  const copiedAt = (time) => {
    const changes = ledger.begin(files);
    ledger.finish(files, changes, { from: time, to: time, isBusy: true });
    return changes.changed;
  };
  expect([100, 110, 140, 141].map(copiedAt)).toEqual([['old', 'young'], ['young'], ['young'], []]);
});

test('two trees differ in what only one has, and in a kind, a size or a time', () => {
  const treeOf = (facts) => new Map(Object.entries(facts));
  const original = treeOf({
    same: 'f 1 5.1 1 1 1',
    folder: 'd 9 1',
    lost: 'l 1 1',
    kind: 'd 1 1',
    size: 'f 1 5',
    time: 'f 1 5',
  });
  const copy = treeOf({
    same: 'f 1 5.2 7 1 9',
    folder: 'd 4 2',
    extra: 'f 1 1',
    kind: 'l 1 1',
    size: 'f 2 5',
    time: 'f 1 6',
  });
  expect(findDifferences(original, copy, { hasTimes: true })).toEqual([
    'lost',
    'kind',
    'size',
    'time',
    'extra',
  ]);
});
