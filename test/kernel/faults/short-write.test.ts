// @module-tag long
import { readFileSync, rmSync, statfsSync, writeFileSync } from 'node:fs';
import { execa } from 'execa';
import { expect, test } from 'vitest';
import { exec, nodeNames, waitFor } from '../../lab/index.ts';
import { expandTo, inVolume, mount, sh, unmount } from '../../support/nodes.ts';
import {
  GiB,
  imageOf,
  makeClass,
  makeVolume,
  MiB,
  ownServer,
  reserveMetadata,
} from '../../support/storage.ts';
import { kernelOf } from '../../support/versions.ts';
import { agentOn, loopnas } from '../../support/workloads.ts';

// Writes 1 MiB at a time, and prints a dot after each fsync.
const FILL = String.raw`
import mmap, os, sys
memory = mmap.mmap(-1, 4096)
memory.write(b'x' * 4096)
for number in range(32):
    fd = os.open(f'{sys.argv[1]}/{number}', os.O_WRONLY | os.O_CREAT | os.O_DIRECT)
    assert os.writev(fd, [memory] * 256) == 1 << 20
    os.fsync(fd)
    os.write(1, b'.')`;

const smallWrites = [
  { what: 'wsize=65536', mountOptions: ['wsize=65536'], freeMiB: 6.5 },
  // The share fills inside a piece of 64 KiB too.
  { what: 'a server that takes 16 KiB at most', global: { 'smb2 max write': 16_384 }, freeMiB: 6.97 },
];

test.concurrent.for(nodeNames.flatMap((node) => smallWrites.map((settings) => ({ node, ...settings }))))(
  'on $node with $what, a share that fills inside a write leaves every acknowledged file whole',
  async ({ node, mountOptions, global, freeMiB }, context) => {
    const server = await ownServer(context, { sizeMiB: 64, global });
    const volume = await makeVolume(await makeClass({}, { server, mountOptions }), '128Mi');
    await reserveMetadata(volume);
    const path = await mount(node, volume);
    const { bavail, bsize } = statfsSync(server.shareDir);
    const ballast = `${server.shareDir}/ballast`;
    writeFileSync(ballast, Buffer.alloc(Math.floor(bavail * bsize - freeMiB * MiB), 1), { flush: true });

    const { stdout, stderr } = await exec(node, ['python3', '-c', FILL, path], { reject: false });
    expect(stderr).toMatch(/No space left|Input\/output error|Read-only/);
    expect(stdout.length).toBeGreaterThanOrEqual(5);
    rmSync(ballast);
    await unmount(node, path);
    await inVolume(node, volume, 'true');
    for (let number = 0; number < stdout.length; number++) {
      await execa('debugfs', ['-R', `dump ${number} ${ballast}`, imageOf(volume)]);
      expect(readFileSync(ballast).equals(Buffer.alloc(MiB, 'x')), `file ${number}`).toBe(true);
    }
  },
);

test.concurrent.for(nodeNames)(
  'on %s only writes are limited, only where the kernel needs it, and also after growth',
  async (node) => {
    const path = await mount(node, await makeVolume(await makeClass()));
    const isLimited = kernelOf(node) !== '6.12';
    const latchLimits = async () => {
      const script = `
        name=$(cat /sys/dev/block/$(mountpoint -d "$1")/dm/name)
        for label in "\${name%-router}" "\${name%-router}-reads"; do
          [ ! -e "/dev/mapper/$label" ] || cat "/sys/block/$(basename "$(realpath "/dev/mapper/$label")")/queue/max_sectors_kb"
        done`;
      return (await sh(node, `udevadm settle; ${script}`, path))
        .split('\n')
        .map((kib) => (kib >= 1024 ? 'large' : kib));
    };
    const expected = isLimited ? ['64', 'large'] : ['large'];
    expect(await latchLimits()).toEqual(expected);
    expect(await expandTo(node, path, 2 * GiB)).toEqual({ status: 'Success' });
    expect(await latchLimits()).toEqual(expected);

    // The limit is then too large, as after the server has come back with a smaller maximum write.
    const raise =
      'for latch in /sys/dev/block/$(mountpoint -d "$1")/slaves/dm-*; do echo 1024 > $latch/queue/max_sectors_kb; done';
    if (isLimited) await sh(node, raise, path);
    await waitFor('the limit', async () => (await latchLimits())[0] === expected[0]);
    await unmount(node, path);

    const { stdout } = await loopnas(['doctor'], { inside: await agentOn(node) });
    expect(stdout).toMatch(isLimited ? /OK +large writes .*at most 64 KiB/ : /OK +large writes .*full size/);
    // stock-kernel/reset-filter.test.ts has the answer of Linux 6.12.
    if (isLimited) expect(stdout).toMatch(/OK +connection resets .*is repeated/);
  },
);

// A later change could meet a tripped latch, and an agent that is killed in that wait would never end.
test.concurrent.for(nodeNames)(
  'on %s the queue of each latch is tuned before the mount returns',
  async (node) => {
    const path = await mount(node, await makeVolume(await makeClass()));
    const queues = await sh(
      node,
      String.raw`for queue in /sys/dev/block/$(mountpoint -d "$1")/slaves/dm-*/queue; do
      echo "$(grep -o '\[.*\]\|^none$' $queue/scheduler) $(cat $queue/wbt_lat_usec 2>/dev/null || echo 0)"
    done`,
      path,
    );
    for (const queue of queues.split('\n')) expect(queue).toMatch(/^\[?none\]? 0$/);
    await unmount(node, path);
  },
);
