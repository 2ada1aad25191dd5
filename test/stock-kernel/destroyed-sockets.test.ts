// Only the stock kernels can destroy a socket on the node itself, which is how these tests make a send fail.
import { readFileSync } from 'node:fs';
import { createInterface } from 'node:readline';
import { expect, test } from 'vitest';
import { exec, nodeNames, waitFor } from '../lab/index.ts';
import { ownAgent } from '../support/beside.ts';
import { abortConnections, failedSends, mount, noTracesOf, sh, unmount } from '../support/nodes.ts';
import { mountStreams, SMALL_BUFFER, stallSend } from '../support/sends.ts';
import { makeClass, makeVolume, ownServer } from '../support/storage.ts';
import { kernelOf } from '../support/versions.ts';

test.concurrent.for(nodeNames)(
  'on %s, destroying the socket on the node itself during a send loses no acknowledged byte',
  { tags: ['long'] },
  async (node, context) => {
    const server = await ownServer(context, SMALL_BUFFER);
    const [{ stream, path }] = await mountStreams(node, server, [{ how: 'direct' }]);
    await stream.advance();
    await stallSend(node, server);
    await abortConnections(node, server);
    await server.thaw();
    // No packet is involved, so nothing can keep this send from failing.
    if (kernelOf(node) === '6.12') expect(await stream.ended()).toMatch(/Input\/output error|Read-only/);
    else expect(await stream.advance().then(stream.stop)).toBe('');
    expect(await failedSends(node, server)).not.toEqual([]);
    await unmount(node, path);
  },
);

const latchStatus = (node, path) =>
  sh(node, 'dmsetup status --noflush "$(cat /sys/dev/block/$(mountpoint -d "$1")/slaves/*/dm/name)"', path);

test.concurrent(
  'an agent that is killed as it learns of a lost write leaves a tripped latch, which the next one does not reset',
  async (context) => {
    const node = nodeNames.find((name) => kernelOf(name) === '6.12');
    const server = await ownServer(context, SMALL_BUFFER);
    const { pluginDir, start } = ownAgent(node);
    const first = await start();
    context.onTestFinished(first.stop);
    const [{ stream, path }] = await mountStreams(node, server, [{ how: 'direct' }], { pluginDir });
    await stream.advance();

    const trap = ['strace', '-f', '-etrace=syncfs', '-einject=syncfs:delay_exit=600s', '-p', first.pid];
    const strace = exec(node, trap, { reject: false, stdin: 'ignore' });
    const said = [];
    createInterface(strace.stderr).on('line', (line) => said.push(line));
    await waitFor('strace', () => said.some((line) => line.includes('attached')));
    await stallSend(node, server);
    await abortConnections(node, server);
    await server.thaw();
    await waitFor('the kernel to tell of the loss', () => said.some((line) => /syncfs.*= -1 /.test(line)));
    await sh(node, 'kill -9 "$1" $(awk "/^TracerPid/ { print \\$2 }" /proc/$1/status)', first.pid);
    await first.ended;
    expect(await latchStatus(node, path)).toMatch(/\d:\d+ F /);

    const second = await start();
    context.onTestFinished(second.stop);
    await waitFor('the writer to fail', () => !stream.isRunning || stream.lost.length > 0);
    expect(await stream.stop()).toMatch(/Input\/output error|Read-only/);
    await unmount(node, path, pluginDir);
  },
);

/** Kills a server as it takes a new connection, which leaves the kernel with no SMB credits for it. */
async function killInMidGreeting(server, node) {
  await server.freeze();
  await abortConnections(node, server);
  await waitFor(`${node} to run out of credits`, async () => {
    const connections = (await sh(node, 'cat /proc/fs/cifs/DebugData')).split('ConnectionId');
    const own = connections.filter((text) => text.includes(`Hostname: ${server.address} `));
    return own.some((text) => text.includes('Number of credits: 0'));
  });
  await server.stop();
}

test.concurrent(
  'the last unmount from a dead share does not keep another share from reconnecting',
  { tags: ['long'] },
  async (context) => {
    const node = 'node1';
    const [dead, living] = [await ownServer(context), await ownServer(context)];
    const classes = await Promise.all(
      [dead, living].map((server) => makeClass({ volumeType: 'directory' }, { server })),
    );
    const volumes = await Promise.all(classes.map((storageClass) => makeVolume(storageClass)));
    const { pluginDir, start } = ownAgent(node);
    // A keepalive that waits for the server would hold the mount, and so put off the unmount. The controller has none.
    const agent = await start('--keepalive-interval=off');
    context.onTestFinished(agent.stop);
    const [deadPath, livingPath] = await Promise.all(
      volumes.map((volume) => mount(node, volume, { pluginDir })),
    );

    await sh(node, 'truncate -s 1M "$1/file"', deadPath);
    await killInMidGreeting(dead, node);
    try {
      // Later kernels do not get stuck there.
      if (kernelOf(node) === '6.1') {
        await waitFor('the writeback of that inode to get stuck', () =>
          sh(node, 'cat /proc/[0-9]*/stack 2>/dev/null | grep smb2_wait_mtu_credits'),
        );
      }
      await unmount(node, deadPath, pluginDir);
      await abortConnections(node, living);
      // The first write may fail for meeting the reset.
      const writing = sh(node, 'until echo alive > "$1/file"; do sleep 1; done', livingPath);
      await waitFor('a write to the living share', () => readFileSync(`${volumes[1].dir}/file`, 'utf8'), {
        timeoutMs: 120_000,
      });
      await writing;
    } finally {
      await dead.start();
    }
    expect(await sh(node, 'cat "$1/file"', livingPath)).toBe('alive');
    await unmount(node, livingPath, pluginDir);
    for (const storageClass of classes) await noTracesOf(node, storageClass);
  },
);
