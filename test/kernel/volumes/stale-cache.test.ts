// @module-tag long
// The share has cache=loose. These changes are made behind Samba's back, so no lease break tells the node.
import { readFileSync, writeFileSync } from 'node:fs';
import { execa } from 'execa';
import { expect, test } from 'vitest';
import { inVolume, mount, pairs, sh, tryMount, unmount } from '../../support/nodes.ts';
import { handOver, imageOf, makeClass, makeVolume, namesIn } from '../../support/storage.ts';

/** Leaves the file's size and time as they were, which is all that the client compares. */
async function changeUnseen(file, change) {
  await execa('touch', ['--reference', file, `${file}.time`]);
  await change(file);
  await execa('sh', ['-c', 'touch --reference "$1.time" "$1" && rm "$1.time"', 'sh', file]);
}

const replace = (from, to) => (file) =>
  writeFileSync(file, readFileSync(file, 'latin1').replace(from, to), { encoding: 'latin1', flag: 'r+' });

test.concurrent.for(pairs)(
  '$holder never gets a stale record, listing or image from a share that stays mounted',
  async ({ holder, other }) => {
    const storageClass = await makeClass();
    const [anchor, volume] = await Promise.all([1, 2].map(() => makeVolume(storageClass, '16Mi')));
    const anchorPath = await mount(holder, anchor);
    expect(await sh(holder, 'grep -F "$1" /proc/mounts', storageClass.name)).toContain('cache=loose');
    await inVolume(holder, volume, 'echo first text > file');

    await changeUnseen(imageOf(volume), replace('first text', 'other text'));
    expect(await inVolume(holder, volume, 'cat file')).toBe('other text');

    const record = `${volume.dir}/volume.json`;
    await changeUnseen(record, replace('"formatVersion": 1', '"formatVersion": 9'));
    expect((await tryMount(holder, volume)).message).toContain('format version 9');
    await changeUnseen(record, replace('"formatVersion": 9', '"formatVersion": 1'));

    const path = await mount(other, volume);
    expect((await tryMount(holder, volume)).message).toContain(`in use by ${other}`);
    await sh(other, 'echo third text > "$1/file"', path);
    await unmount(other, path);

    await changeUnseen(volume.dir, (dir) => writeFileSync(`${dir}/hold-0-write-dead-node9.lock`, ''));
    handOver(volume.dir);
    expect(await inVolume(holder, volume, 'cat file')).toBe('third text');
    expect(namesIn(volume.dir), 'the marker was seen, so this was a takeover').toEqual([
      'disk-1.img',
      'volume.json',
    ]);
    await unmount(holder, anchorPath);
  },
);
