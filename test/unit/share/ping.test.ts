import { expect, test, vi } from 'vitest';
import { Share } from '../../../src/share/share.ts';
import { parseSource } from '../../../src/share/source.ts';

const SMB2_MAGIC = 0xfe534d42;
const CALLS = 50;

vi.mock('node:fs/promises', async (original) => ({
  ...(await original()),
  statfs: async () => ({ type: SMB2_MAGIC, bsize: 1024, blocks: 4, bavail: 3 }),
}));

test('a busy share is not taken for a dead one: a ping goes ahead of the calls that wait', async () => {
  const share = new Share(parseSource('//nas/busy'), '/unused');
  let ended = 0;
  const calls = Array.from({ length: CALLS }, () =>
    share.run(() => new Promise(setImmediate).then(() => ended++)),
  );

  expect(await share.ping()).toEqual({ totalBytes: 4096, freeBytes: 3072 });
  expect(ended).toBeGreaterThan(0);
  expect(ended).toBeLessThan(CALLS / 4);
  await Promise.all(calls);
});
