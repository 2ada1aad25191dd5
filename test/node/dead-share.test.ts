// @module-tag long
import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { nodeNames, waitFor } from '../lab/index.ts';
import { mount, noTracesOf, abortConnections, sh, unmount } from '../support/nodes.ts';
import { login, makeClass, makeVolume, ownServer, unique } from '../support/storage.ts';
import { kernelOf } from '../support/versions.ts';
import { agentOn, loopnas, startBeside } from '../support/workloads.ts';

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
  async (context) => {
    const node = 'node1';
    const [dead, living] = [await ownServer(context), await ownServer(context)];
    const classes = await Promise.all(
      [dead, living].map((server) => makeClass({ volumeType: 'directory' }, { server })),
    );
    const volumes = await Promise.all(classes.map((storageClass) => makeVolume(storageClass)));
    const pluginDir = `/var/lib/kubelet/loopnas-test/${unique('plugins')}`;
    // A keepalive that waits for the server would hold the mount, and so put off the unmount. The controller has none.
    const agent = await startBeside(node, [
      'loopnas',
      'agent',
      '--csi=off',
      `--run-dir=/run/loopnas/${unique('dead')}`,
      `--plugin-dir=${pluginDir}`,
      '--keepalive-interval=off',
    ]);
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

test.concurrent.for(nodeNames)('on %s fsck checks xfs while another share is dead', async (node, context) => {
  const dead = await ownServer(context);
  const deadClass = await makeClass(
    { volumeType: 'directory' },
    { server: dead, mountOptions: ['actimeo=0'] },
  );
  const deadPath = await mount(node, await makeVolume(deadClass));
  const storageClass = await makeClass({ fsType: 'xfs' });
  const { options } = await makeVolume(storageClass);
  const input = `username=${login.username}\npassword=${login.password}\n`;
  const args = ['fsck', storageClass.source, options.subDir, '--repair', '--credentials=-'];

  await dead.stop();
  const result = await loopnas(args, { input, pod: await agentOn(node), timeout: 180_000 });
  await dead.start();
  expect(result).toMatchObject({ exitCode: 0, stdout: `${options.subDir}: clean` });
  await unmount(node, deadPath);
  await noTracesOf(node, deadClass);
});
