import { expect, test } from 'vitest';
import { isStorageAway } from '../../../src/share/storage-presence.ts';

const failure = (code) => Object.assign(new Error(code), { code });

/** A folder is an object, a file is `true`, and an errno name is a folder that cannot be listed. */
const listing = (root) => async (path) => {
  const folder = path.split('/').reduce((parent, name) => (name ? parent[name] : parent), root);
  if (typeof folder === 'string') throw failure(folder);
  return Object.entries(folder).map(([name, entry]) => ({ name, isDirectory: () => entry !== true }));
};

test.for([
  [{}, true],
  ['ENOENT', true],
  [{ tank: { apps: {} } }, true],
  [
    { '.DS_Store': true, '@eaDir': { index: true }, '#recycle': { 'desktop.ini': true }, 'lost+found': {} },
    true,
  ],
  [{ empty: {}, apps: { db: { 'volume.json': true } } }, false],
  [{ '.loopnas-storage': true }, false],
  [{ '.loopnas-directories': {} }, false],
  ['EACCES', false],
])('whether %j is away: %s', async ([root, isAway]) => {
  expect(await isStorageAway(listing(root))).toBe(isAway);
});

test('a listing that fails decides nothing', async () => {
  await expect(isStorageAway(listing({ apps: 'EIO' }))).rejects.toThrow('EIO');
});
