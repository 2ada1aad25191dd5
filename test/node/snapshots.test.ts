// The short version. test/snapshots has the rest.
import { expect, test } from 'vitest';
import { nodeNames } from '../lab/index.ts';
import { mount, sh, tryMount, otherThan, unmount } from '../support/nodes.ts';
import { bytesOf, expectDatabaseIn, noCopyLeftOn, snapshot, startDatabase } from '../support/snapshots.ts';
import { allocatedBytes, makeClass, makeVolume, MiB, namesIn, ownServer } from '../support/storage.ts';

/** What the node has read from the server through its SMB client. */
async function bytesReadBy(node, { address }) {
  const sections = (await sh(node, 'cat /proc/fs/cifs/Stats')).split(/^\d+\) /m);
  return sections
    .filter((section) => section.startsWith(`\\\\${address}\\`))
    .reduce((sum, section) => sum + Number(/Bytes read: (\d+)/.exec(section)[1]), 0);
}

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
