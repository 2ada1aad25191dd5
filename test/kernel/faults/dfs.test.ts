import { symlinkSync, writeFileSync } from 'node:fs';
import { execa } from 'execa';
import { expect, test } from 'vitest';
import { nodeNames, waitFor } from '../../lab/index.ts';
import { eventOf } from '../../support/api.ts';
import { succeeds, withdraw } from '../../support/lives.ts';
import { inVolume, mount, otherThan, tryMount, unmount, unmountEventually } from '../../support/nodes.ts';
import {
  deleteVolume,
  digestOf,
  makeClaim,
  makeClass,
  makeVolume,
  namesIn,
  ownServer,
  unique,
} from '../../support/storage.ts';
import { agentOn } from '../../support/workloads.ts';
import { startWriter, stepsFound } from '../../support/writer.ts';

/** Two servers, and a third that has nothing but links to them. */
async function setUp(context) {
  const dfs = { global: { 'host msdfs': 'yes' }, share: { 'msdfs root': 'yes', 'follow symlinks': 'yes' } };
  const [a, b, root] = [await ownServer(context), await ownServer(context), await ownServer(context, dfs)];
  const linkTo = (...servers) => {
    const name = unique('link');
    symlinkSync(
      `msdfs:${servers.map(({ address }) => `${address}\\loopnas`).join()}`,
      `${root.shareDir}/${name}`,
    );
    return `${root.source}/${name}`;
  };
  const replicate = (from, to) => execa('cp', ['-a', '--sparse=always', `${from.shareDir}/.`, to.shareDir]);
  return { a, b, linkTo, replicate };
}

/** A volume on `server` whose PV names the link, as the PVs of earlier releases do. */
async function volumeBehind(link, server) {
  const storageClass = await makeClass({}, { server });
  const volume = await makeVolume(storageClass, '64Mi');
  return { ...volume, options: { ...volume.options, source: `${link}/${storageClass.name}` } };
}

for (const node of nodeNames)
  test.concurrent(
    `on ${node} an image never goes on in the stale replica of a DFS link`,
    { tags: node === 'node2' ? ['long'] : [] },
    async (context) => {
      const { a, b, linkTo, replicate } = await setUp(context);
      const link = linkTo(a, b);
      const [busy, idle] = [await volumeBehind(link, a), await volumeBehind(link, a)];
      const path = await mount(node, busy);
      const writer = startWriter(node, path, { pauseSeconds: 1 });
      await writer.advance();
      await replicate(a, b);
      await inVolume(node, idle, 'echo later >file');
      await writer.advance();

      await a.stop();
      // The kernel has had its chance to fail over by the time that the agent gives the server up.
      for (const volume of [busy, idle])
        expect((await tryMount(otherThan(node), volume)).message).toContain(
          `${a.address} refuses connections`,
        );
      await waitFor('the agent to miss the server', async () =>
        (await (await agentOn(node)).log())
          .split('\n')
          .some((line) => line.includes(link) && line.includes('does not answer')),
      );
      const replica = { dir: busy.dir.replace(a.shareDir, b.shareDir) };
      const before = await digestOf(replica);

      await a.start();
      await writer.advance();
      expect(await writer.stop()).toBe('');
      await unmountEventually(node, path);
      expect(await digestOf(replica)).toBe(before);
      await b.stop();
      const again = await mount(otherThan(node), busy);
      expect((await stepsFound(otherThan(node), again, writer))[0]).toBe(writer.acknowledged);
      await unmount(otherThan(node), again);
      expect(await inVolume(otherThan(node), idle, 'cat file')).toBe('later');
    },
  );

test.concurrent(
  'a volume that has no home yet gets its newest replica, and keeps it when the link is changed',
  async (context) => {
    const { a, b, linkTo, replicate } = await setUp(context);
    const volume = await volumeBehind(linkTo(a, b), b);
    await replicate(b, a);
    const direct = { options: volume.pv.spec.flexVolume.options };
    await inVolume('node1', direct, 'echo newest >file');
    expect(await inVolume('node2', volume, 'cat file')).toBe('newest');

    await replicate(b, a);
    const source = volume.options.source.replace(/.*\/link-\w+/, linkTo(a));
    expect((await tryMount('node2', { options: { ...volume.options, source } })).message).toContain(
      `stays on "${direct.options.source}"`,
    );
  },
);

test.concurrent(
  'a link with one target serves both kernels, and a new PV names that target',
  async (context) => {
    const { a, linkTo } = await setUp(context);
    const source = `${linkTo(a)}/vols`;
    const volume = await makeVolume(
      { ...(await makeClass({ source }, { mountOptions: ['nodfs'] })), dir: `${a.shareDir}/vols` },
      '16Mi',
    );
    expect(volume.options.source).toBe(`${a.source}/vols`);
    const folder = await makeVolume(await makeClass({ source, volumeType: 'directory' }));
    for (const node of nodeNames) {
      for (const { options } of [volume, folder])
        await inVolume(node, { options: { ...options, source } }, `touch ${node}`);
    }
    expect(await inVolume('node1', volume, 'ls')).toBe('node1\nnode2');
    expect(namesIn(`${a.shareDir}/vols/${folder.options.subDir}`)).toEqual(nodeNames);
    expect(await succeeds(['ls', source])).toContain(volume.options.subDir);
    await Promise.all([volume, folder].map(deleteVolume));
    expect(namesIn(`${a.shareDir}/vols`).filter((name) => name.startsWith('pvc-'))).toEqual([]);
  },
);

test.concurrent(
  'a link with several targets is refused for a new image, and nothing is made',
  async (context) => {
    const { a, b, linkTo } = await setUp(context);
    const claim = await makeClaim(await makeClass({ source: `${linkTo(a, b)}/vols` }));
    const message = await eventOf(claim, /is a DFS link with several targets .* set source to one of them/);
    for (const server of [a, b]) {
      expect(message).toContain(`${server.source}/vols`);
      expect(namesIn(server.shareDir)).toEqual([]);
    }
    await withdraw(claim);
  },
);

test.concurrent.for(nodeNames)(
  'on %s, asking whether a file is a link leaves nothing mounted',
  async (node, context) => {
    const server = await ownServer(context);
    writeFileSync(`${server.shareDir}/file`, 'text');
    const options = { source: `${server.source}/file`, volumeType: 'directory' };
    expect((await tryMount(node, { options })).message).toContain('is a file or a link');
    const { stdout } = await (await agentOn(node)).exec(['cat', '/proc/self/mountinfo']);
    expect(stdout).not.toContain(server.source);
  },
);
