// @module-tag long
import { writeFileSync } from 'node:fs';
import { execa } from 'execa';
import { expect, test } from 'vitest';
import { nodeNames } from '../../lab/index.ts';
import { bytesReadBy, mount, otherThan, sh, tryMount, unmount } from '../../support/nodes.ts';
import { bytesOf, expectDatabaseIn, noCopyLeftOn, snapshot, startDatabase } from '../../support/snapshots.ts';
import {
  allocatedBytes,
  damageIn,
  imageOf,
  makeClass,
  makeVolume,
  MiB,
  namesIn,
  ownServer,
} from '../../support/storage.ts';

test.concurrent.for(nodeNames)(
  'a snapshot of a busy database on %s is clean, sparse and complete, by the server or through the node',
  async (node, context) => {
    const server = await ownServer(context);
    const storageClass = await makeClass({}, { server });
    const volume = await makeVolume(storageClass, '100Gi');
    const path = await mount(node, volume);
    await sh(node, 'yes | dd of="$1/filler" bs=1M count=48 iflag=fullblock conv=fsync status=none', path);
    const database = startDatabase(node, path);

    const take = async () => {
      await database.advance();
      const [commits, readBefore] = [database.acknowledged, await bytesReadBy(node, server)];
      const copy = await snapshot(volume);
      const readMiB = ((await bytesReadBy(node, server)) - readBefore) / MiB;
      await expectDatabaseIn(copy, commits);
      expect(bytesOf(copy) / MiB).toBeGreaterThan(48);
      expect(bytesOf(copy)).toBeLessThan(allocatedBytes(volume) + 4 * MiB);
      await noCopyLeftOn(node, path);
      return readMiB;
    };
    expect(await take()).toBeLessThan(40);
    // Another client's open ends the lease, and the lock then keeps the server from copying.
    expect((await tryMount(otherThan(node), volume)).message).toContain(`in use by ${node}`);
    expect(await take()).toBeGreaterThan(48);

    expect((await tryMount(otherThan(node), volume)).message).toContain(`in use by ${node}`);
    await database.advance();
    expect(await database.stop()).toBe('');
    await unmount(node, path);
    expect(namesIn(volume.dir)).toEqual(['disk-0.img', 'volume.json']);
    expect(namesIn(storageClass.dir)).toEqual(['.loopnas-snapshots', volume.options.subDir]);
  },
);

/** Samba keeps the flag among the DOS attributes, 12 bytes into this xattr. */
async function isMarkedSparse(volume) {
  const read = ['--only-values', '--name=user.DOSATTRIB', imageOf(volume)];
  const { stdout } = await execa('getfattr', read, { encoding: 'buffer', stripFinalNewline: false });
  return (Buffer.from(stdout).readUInt32LE(12) & 0x200) !== 0;
}

test.concurrent.for(nodeNames)(
  'a snapshot on %s skips the holes of an image that a takeover has renamed, and keeps its lock',
  async (node, context) => {
    const server = await ownServer(context);
    const volume = await makeVolume(await makeClass({}, { server }), '256Mi');
    expect(await isMarkedSparse(volume)).toBe(true);
    writeFileSync(`${volume.dir}/hold-0-write-0123456789abcdef-gone.lock`, '');
    const path = await mount(node, volume);
    const database = startDatabase(node, path);
    await database.advance();
    expect(await isMarkedSparse(volume)).toBe(false);
    expect((await tryMount(otherThan(node), volume)).message).toContain(`in use by ${node}`);

    const [commits, readBefore] = [database.acknowledged, await bytesReadBy(node, server)];
    const copy = await snapshot(volume);
    expect(((await bytesReadBy(node, server)) - readBefore) / MiB).toBeLessThan(64);
    await expectDatabaseIn(copy, commits);
    expect((await tryMount(otherThan(node), volume)).message).toContain(`in use by ${node}`);
    await database.advance();
    expect(await database.stop()).toBe('');
    await unmount(node, path);
    expect(await damageIn(volume)).toBe('');
  },
);

test('a snapshot skips the holes of a large image that was restored without its xattrs', async () => {
  const volume = await makeVolume(await makeClass(), '1Ti');
  await execa('setfattr', ['--remove=user.DOSATTRIB', imageOf(volume)]);
  const copy = await snapshot(volume);
  expect(await isMarkedSparse(volume)).toBe(true);
  expect([await damageIn(copy), await damageIn(volume)]).toEqual(['', '']);
});
