// @module-tag long
import { expect, test } from 'vitest';
import { boot, crash } from '../../lab/index.ts';
import { pairs, sh, unmount } from '../../support/nodes.ts';
import { damageIn, deleteVolume, makeClass, makeVolume, namesIn } from '../../support/storage.ts';
import { holdAndWrite, takeOver } from '../../support/takeover.ts';
import { agentReady } from '../../support/workloads.ts';

test.for(pairs)('$holder crashes: $other has the volume with every acknowledged write', crashAndTakeOver);

async function crashAndTakeOver({ holder, other }) {
  const storageClass = await makeClass();
  const [held, abandoned] = await Promise.all(
    [1, 2].map(async () => holdAndWrite(holder, await makeVolume(storageClass, '64Mi'))),
  );
  await crash(holder);
  const booted = boot(holder).then(() => agentReady(holder));
  try {
    const { path, found } = await takeOver(other, held);
    await held.writer.ended;
    expect(found).toBeGreaterThanOrEqual(held.writer.acknowledged);
    expect(await sh(other, 'ls "$1"', path)).toBe(held.writer.name);
    await unmount(other, path);
    expect(await damageIn(held.volume)).toBe('');
  } finally {
    await booted;
  }
  await deleteVolume(abandoned.volume);
  expect(namesIn(abandoned.volume.dir)).toEqual([]);
}
