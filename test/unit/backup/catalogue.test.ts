import { expect, test } from 'vitest';
import { surplusBeside } from '../../../src/backup/catalogue.ts';
import { formatTags, parseBackup } from '../../../src/backup/tags.ts';
import { checkFitForShare } from '../../../src/volume/files/share-fit.ts';
import { fc } from '../seeded.ts';

const usual = {
  ...{
    claim: { namespace: 'a', name: 'b' },
    pv: 'pv',
    volume: 'pv 2030',
    folder: 'pv',
    cluster: 'c',
    namespace: 'n',
  },
  ...{
    origin: 'schedule',
    kind: 'filesystem',
    size: 1024,
    class: 'k',
    modes: ['ReadWriteOnce', 'ReadOnlyMany'],
    annotations: {},
  },
};
const [id, time] = ['a'.repeat(64), '2030-01-01T00:00:00.000Z'];

test("a backup's labels come back from its tags as they were, whatever their text", () => {
  const text = fc.string({
    unit: fc.oneof(
      fc.constantFrom(...',%&+= "\n'),
      fc.string({ unit: 'grapheme', minLength: 1, maxLength: 1 }),
    ),
  });
  fc.assert(
    fc.property(text, text, text, (folder, madeFrom, schedule) => {
      const labels = { ...usual, folder, madeFrom, annotations: { 'loopnas/backup-schedule': schedule } };
      const tags = formatTags(labels);
      expect(tags.filter((tag) => /[,\s"]/.test(tag))).toEqual([]);
      expect(parseBackup({ id, time, tags })).toEqual({ ...labels, id, time });
    }),
  );
});

test("another program's snapshot is no backup, and a forged tag brings no annotation", () => {
  expect(parseBackup({ id, time })).toBeUndefined();
  expect(parseBackup({ id, time, tags: formatTags(usual).slice(1) })).toBeUndefined();
  expect(parseBackup({ id, time, tags: [...formatTags(usual), 'claim=../x'] })).toBeUndefined();
  expect(
    parseBackup({ id, time, tags: [...formatTags(usual), 'loopnas/from-snapshot=x'] }).annotations,
  ).toEqual({});
});

test('pruning takes only older scheduled backups of the same volume, claim, namespace and cluster', () => {
  const change = fc.constantFrom(
    {},
    {},
    {},
    { origin: 'manual' },
    { cluster: 'x' },
    { namespace: 'x' },
    { volume: 'x' },
    { claim: { namespace: 'a', name: 'x' } },
  );
  fc.assert(
    fc.property(
      fc.array(change, { maxLength: 12 }),
      fc.nat(12),
      fc.integer({ min: 1, max: 3 }),
      (changes, at, last) => {
        const all = [...changes, {}].map((one, day) => ({
          ...usual,
          ...one,
          isOwn: Object.keys(one).length === 0,
          id: String(day),
          time: new Date(Date.UTC(2030, 0, day + 1)).toISOString(),
        }));
        fc.pre(!all[at] || all[at].isOwn);
        const older = all[at]
          ? all
              .slice(0, at)
              .filter(({ isOwn }) => isOwn)
              .reverse()
          : [];
        expect(surplusBeside(all, String(at), { keep: { last }, timeZone: 'UTC' })).toEqual(
          older.slice(last - 1),
        );
      },
    ),
  );
});

test.for([
  [['a/', 'a/x', 'b/', 'b/X', 'x'], undefined],
  [['A/', 'A/x', 'a'], 'only in letter case'],
  [['a/', 'a/b/', 'a/b/É', 'a/b/é'], 'only in letter case'],
  [['link@'], 'mfsymlinks'],
  [['pipe|'], 'a pipe'],
  [['a\\b'], 'cannot store'],
])('a directory volume is offered %j', ([names, refusal]) => {
  const check = checkFitForShare({ hasLinks: false });
  const types = { '/': 'directory', '@': 'link', '|': 'special' };
  const offer = () =>
    names.forEach((name) => check({ path: name.replace(/[/@|]$/, ''), type: types[name.at(-1)] ?? 'file' }));
  if (refusal) expect(offer).toThrow(refusal);
  else expect(offer).not.toThrow();
});
