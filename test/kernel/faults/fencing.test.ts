import { createHash } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { cut, heal, waitFor } from '../../lab/index.ts';
import { csiOf } from '../../support/csi.ts';
import {
  inVolume,
  noTracesOf,
  pairs,
  sh,
  tryMount,
  unmount,
  unmountEventually,
} from '../../support/nodes.ts';
import { damageIn, imageOf, makeClass, makeVolume, namesIn } from '../../support/storage.ts';
import { holdAndWrite, takeOver } from '../../support/takeover.ts';
import { agentOn, metricsOf } from '../../support/workloads.ts';
import { startWriter } from '../../support/writer.ts';

const digestOf = (volume) =>
  createHash('sha256')
    .update(readFileSync(imageOf(volume)))
    .digest('hex');

describe('node1 is cut off, and node2 takes over', () => fencingTests(pairs[0]));
describe('node2 is cut off, and node1 takes over', { tags: ['long'] }, () => fencingTests(pairs[1]));

function fencingTests({ holder, other }) {
  let storageClass, stays, leaves, contended, idle, block;

  beforeAll(async () => {
    storageClass = await makeClass();
    const hold = async (className = storageClass) =>
      holdAndWrite(holder, await makeVolume(className, '64Mi'));
    const holdBlock = async () => {
      const volume = await makeVolume(await makeClass({ volumePlugin: 'csi' }), '8Mi', {
        volumeMode: 'Block',
      });
      const use = await csiOf(holder).use(volume);
      await sh(holder, 'printf old | dd of="$1" conv=fsync', use.path);
      return { volume, use };
    };
    const holdIdle = async () => {
      const volume = await makeVolume(await makeClass({ volumePlugin: 'csi', fsType: 'xfs' }), '300Mi');
      const use = await csiOf(holder).use(volume);
      await sh(holder, 'echo old > "$1/file"; sync -f "$1"', use.path);
      return { volume, use };
    };
    // On a connection of its own: the server drops a connection whole, with all its locks.
    [stays, leaves, contended, idle, block] = await Promise.all([
      hold(),
      hold(),
      hold(await makeClass()),
      holdIdle(),
      holdBlock(),
    ]);
    // Asking breaks the holder's lease, so from here on only the server's keepalive can find it dead.
    expect((await tryMount(other, contended.volume)).message).toContain(`in use by ${holder}`);

    await cut(holder);
    const useEventually = (volume) => waitFor('the volume', () => csiOf(other).use(volume));
    await Promise.all([
      ...[stays, leaves, contended].map(async (held) => (held.next = await takeOver(other, held))),
      ...[idle, block].map(async (held) => (held.next = await useEventually(held.volume))),
    ]);
    await sh(other, 'echo new > "$1/new"', leaves.next.path);
    await unmount(other, leaves.next.path);
    leaves.digest = digestOf(leaves.volume);
    stays.next.writer = startWriter(other, stays.next.path);
    await stays.next.writer.advance();
    await heal(holder);
  });

  afterAll(() => heal(holder));

  test('the old writers fail, and every write acknowledged to them is in the image', async () => {
    for (const { writer, next } of [stays, leaves, contended]) {
      expect(await writer.ended).toMatch(/Input\/output error|Read-only file system/);
      expect(next.found).toBeGreaterThanOrEqual(writer.acknowledged);
    }
  });

  test('none of their writes reaches an image whose new owner has left', async () => {
    await sh(holder, 'echo stale > "$1/stale" || true; sync -f "$1" || true', leaves.path);
    await unmountEventually(holder, leaves.path);
    expect(digestOf(leaves.volume)).toBe(leaves.digest);
    expect(namesIn(leaves.volume.dir)).toEqual(['disk-1.img', 'volume.json']);
    expect(await inVolume(holder, leaves.volume, 'cat new; test ! -e stale')).toBe('new');
    expect(await damageIn(leaves.volume)).toBe('');
  });

  test('a new owner that is running notices nothing, and the old node says that it is fenced', async () => {
    await waitFor('the metric', async () =>
      new RegExp(`loopnas_volume_fenced.*${stays.volume.options.subDir}"} 1`).test(
        await metricsOf(await agentOn(holder)),
      ),
    );
    expect((await tryMount(holder, stays.volume)).message).toContain('was taken over');
    await unmountEventually(holder, stays.path);
    await stays.next.writer.advance();
    expect(await stays.next.writer.stop()).toBe('');
    await unmount(other, stays.next.path);
    expect(await damageIn(stays.volume)).toBe('');
    await noTracesOf(holder, storageClass, stays.volume);
    await Promise.all([unmountEventually(holder, contended.path), unmount(other, contended.next.path)]);
  });

  test('a block volume is fenced too, even for a writer whose error another fsync has seen first', async () => {
    await block.next.end();
    const write = `
import contextlib, mmap, os, sys
fd = os.open(sys.argv[1], os.O_WRONLY | os.O_DIRECT)
os.write(fd, mmap.mmap(-1, 4096))
with contextlib.suppress(OSError): os.fsync(os.open(sys.argv[1], os.O_RDONLY))
os.fsync(fd)`;
    await expect(sh(holder, 'python3 -c "$1" "$2"', write, block.use.path)).rejects.toThrow(
      'Input/output error',
    );
    expect(readFileSync(imageOf(block.volume), 'latin1').slice(0, 3)).toBe('old');
    await block.use.end();
  });

  test('CSI reports the fencing, and the next pod there mounts afresh without an unstage', async () => {
    await sh(other, 'echo new >> "$1/file"', idle.next.path);
    await idle.next.end();
    await waitFor('the condition', async () =>
      (await idle.use.stats()).volumeCondition.message.includes('taken over'),
    );
    await idle.use.unpublish();
    await idle.use.publish();
    expect(await sh(holder, 'cat "$1/file"', idle.use.path)).toBe('old\nnew');
    await idle.use.end();
  });
}
