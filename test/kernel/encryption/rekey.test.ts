// @module-tag long
// The real cryptsetup and a local file, so that each write can be broken off, also half way.
import { copyFile, mkdtemp, open, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { expect, test } from 'vitest';
import { Password } from '../../../src/base/password.ts';
import { formatHeader } from '../../../src/linux/cryptsetup.ts';
import { rekeyImage } from '../../../src/volume/encryption/rekey.ts';
import { opensWith } from '../../support/luks.ts';

const passphrases = { current: new Password('new'), previous: new Password('old'), field: 'the test' };

/** `fault(number, data)` gives what becomes of each write. */
async function rekey(path, fault = () => ({})) {
  await using handle = await open(path, 'r+');
  let writes = 0;
  const write = async (data, position) => {
    const { stored = data, isLast = false } = fault(++writes, data);
    await handle.write(stored, 0, stored.length, position);
    if (isLast) throw new Error('killed');
  };
  await rekeyImage({ use: (call) => call(handle), write }, 'it', passphrases);
  return writes;
}

async function makeImage({ onTestFinished }) {
  const folder = await mkdtemp(`${tmpdir()}/loopnas-rekey-`);
  onTestFinished(() => rm(folder, { recursive: true }));
  await using file = await open(`${folder}/image`, 'w+');
  await file.truncate(4 * 1024 ** 2);
  await formatHeader(file, passphrases.previous, 4096);
  return `${folder}/image`;
}

const opens = (path) => Promise.all(['old', 'new'].map((passphrase) => opensWith(path, passphrase)));

test('a rekey that ends in the middle of any write, or after it, leaves a passphrase that works, and a repeat finishes', async (context) => {
  const original = await makeImage(context);
  const path = `${original}-copy`;
  const seen = new Set();
  for (let last = 1; last <= 6; last++) {
    for (const isTorn of [true, false]) {
      await copyFile(original, path);
      const kill = (number, data) =>
        number === last ? { stored: isTorn ? data.subarray(0, 4096) : data, isLast: true } : {};
      await expect(rekey(path, kill)).rejects.toThrow('killed');
      seen.add((await opens(path)).join());
      await rekey(path);
      expect(await opens(path)).toEqual([false, true]);
    }
  }
  expect([...seen]).toEqual(['true,false', 'true,true', 'false,true']);
  expect(await rekey(original), 'the writes above are all that there are').toBe(6);
});

test('the old passphrase stays if the server has lost the write of the new keyslot', async (context) => {
  const path = await makeImage(context);
  await expect(rekey(path, (number) => (number === 1 ? { stored: Buffer.alloc(0) } : {}))).rejects.toThrow(
    'does not open',
  );
  expect(await opens(path)).toEqual([true, false]);
});
