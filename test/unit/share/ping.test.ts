import { tmpdir } from 'node:os';
import { expect, test } from 'vitest';
import { Share } from '../../../src/share/share.ts';
import { parseSource } from '../../../src/share/source.ts';

const THREADS = 8;

test('a busy share is not taken for a dead one: a ping needs none of the threads of slow calls', async () => {
  const share = new Share(parseSource('//nas/busy'), tmpdir(), { isLocal: true });
  const blocked = [];
  let isBlocking = true;
  const block = () => (isBlocking ? new Promise((end) => blocked.push(end)) : Promise.resolve());
  const calls = Array.from({ length: 50 }, () => share.run(block));
  const ping = share.ping();
  await expect.poll(() => blocked.length).toBe(THREADS);

  expect((await ping).totalBytes).toBeGreaterThan(0);
  isBlocking = false;
  for (const end of blocked) end();
  await Promise.all(calls);
});
