// User-Mode Linux is built without the IP families of nftables, so it has no reset filter.
import { createHash } from 'node:crypto';
import { expect, test } from 'vitest';
import { nodeNames, waitFor } from '../lab/index.ts';
import { ownAgent } from '../support/beside.ts';
import { mount, sh, unmount } from '../support/nodes.ts';
import { login, makeClass, makeVolume, ownServer, unique } from '../support/storage.ts';
import { kernelOf } from '../support/versions.ts';
import { agentOn, loopnas } from '../support/workloads.ts';
import { startWriter } from '../support/writer.ts';

const node = nodeNames.find((name) => kernelOf(name) === '6.12') ?? 'a node with Linux 6.12';

function agentOfOurOwn({ onTestFinished }) {
  const { pluginDir, runDir, start: startAgent } = ownAgent(node);
  const table = `loopnas_${createHash('sha256').update(runDir).digest('hex').slice(0, 8)}`;
  const start = async (...flags) => {
    const agent = await startAgent(...flags);
    onTestFinished(agent.stop);
    return agent;
  };
  // The host has no nft of its own.
  const list = 'chroot "/proc/$1/root" nft list table inet "$2" 2>/dev/null || true';
  return {
    pluginDir,
    start,
    rules: async () => sh(node, list, await (await agentOn(node)).containerPid(), table),
  };
}

test("the reset filter touches only loopnas's connections, works with no agent, and goes when it is not wanted", async (context) => {
  const server = await ownServer(context);
  const { pluginDir, start, rules } = agentOfOurOwn(context);
  const volume = await makeVolume(await makeClass({}, { server, mountOptions: ['seal'] }), '64Mi');
  const sockets = async () =>
    (await sh(node, 'ss -Htn state established dst "$1"', server.address)).match(/(?<=:)\d{5}/g) ?? [];
  const covered = async () => [...(await rules()).matchAll(/ \. 445 \. (\d+)/g)].map(([, port]) => port);
  let agent = await start();
  // It may run on this node, and uses the host's network.
  await waitFor('the controller to drop its idle connection', async () => (await sockets()).length === 0);
  const path = await mount(node, volume, { pluginDir });
  const writer = startWriter(node, path);
  await waitFor("the lock trial's connection to close", async () => (await sockets()).length === 1);
  const [ours] = await sockets();

  const plain = `/mnt/${unique('plain')}`;
  const options = `username=${login.username},password=${login.password}`;
  await sh(node, 'mkdir "$2"; mount -t cifs "$1" "$2" -o "$3"', server.source, plain, options);
  await writer.advance();
  expect([(await sockets()).length, await covered()]).toEqual([2, [ours]]);
  await sh(node, 'umount "$1"', plain);

  await agent.stop();
  for (let count = 1; count <= 2; count++) {
    const [before] = await sockets();
    await server.reset();
    await waitFor('a new connection', async () => (await sockets()).some((port) => port !== before));
    await writer.advance();
    expect(await covered()).toContain((await sockets())[0]);
    expect(Number(/packets (\d+)/.exec(await rules())[1])).toBeGreaterThanOrEqual(count);
  }

  agent = await start('--reset-filter=off');
  await waitFor('the switch to remove the table', async () => (await rules()) === '');
  await agent.stop();
  await start();
  await waitFor('the open connection to be covered again', async () =>
    (await covered()).includes((await sockets())[0]),
  );
  expect(await writer.stop()).toBe('');
  await unmount(node, path, pluginDir);
  await waitFor('the table to go with the last volume', async () => (await rules()) === '');
});

test('doctor finds that the filter works', async () => {
  const { exitCode, stdout } = await loopnas(['doctor'], { inside: await agentOn(node) });
  expect([exitCode, stdout]).toEqual([0, expect.stringMatching(/OK +connection resets .*nftables/)]);
});
