// @module-tag long
import { hash } from 'node:crypto';
import { readFileSync, rmSync } from 'node:fs';
import { execa } from 'execa';
import { describe, expect, test } from 'vitest';
import { exec, nodeNames, waitFor } from '../../lab/index.ts';
import { get, until } from '../../support/api.ts';
import { enterAgent, lendKubeconfig, ownAgent, startBeside } from '../../support/beside.ts';
import { killAt, ONE_THREAD, straceToKillAt } from '../../support/kill.ts';
import { inVolume, mount, noTracesOf, sh, tryMount, unmount } from '../../support/nodes.ts';
import { installSnapshotApi, makeVolumeSnapshot, volumeHandleOf } from '../../support/snapshot-api.ts';
import {
  copiesBeside,
  copyBegun,
  expectDatabaseIn,
  fillOnServer,
  noCopyLeftOn,
  snapshot,
  snapshotOf,
  snapshotsOf,
  startDatabase,
  trySnapshot,
  withFilesOf,
} from '../../support/snapshots.ts';
import {
  damageIn,
  imageOf,
  login,
  makeClass,
  makeVolume,
  namesIn,
  ownServer,
  unique,
} from '../../support/storage.ts';
import { stopController } from '../../support/workloads.ts';

// Before the instant; among the devices and their tables; in the copy; in the replay of its journal.
const AGENT_STEPS = ['syncfs', 'ioctl:8', 'ioctl:12', 'ioctl:15', 'copy_file_range:2', 'fsmount'];

describe('kill -9', () => {
  test.concurrent.for(nodeNames)(
    'an agent on %s, killed at each step, holds up no write and leaks nothing, and the next one makes the snapshot',
    async (node) => {
      const { pluginDir, start } = ownAgent(node, { env: ONE_THREAD });
      const storageClass = await makeClass();
      const volume = await makeVolume(storageClass);
      let agent = await start();
      try {
        const path = await mount(node, volume, { pluginDir });
        const database = startDatabase(node, path);
        for (const step of AGENT_STEPS) {
          await database.advance();
          const [commits, name] = [database.acknowledged, unique('snap')];
          // Stopped, so that its other work uses up none of the counted calls.
          await sh(node, 'kill -STOP "$1"', agent.pid);
          const taking = snapshot(volume, name);
          await waitFor('the request', () => copiesBeside(volume).some((entry) => entry.endsWith('.json')));
          const killed = await killAt(agent, step);
          // nsenter, its parent, has stopped along with it.
          await sh(node, 'kill -CONT "$1" $(ps -o ppid= -p "$1")', agent.pid);
          await killed();
          await database.advance();
          expect(snapshotsOf(volume), step).not.toContain(name);

          agent = await start();
          await expectDatabaseIn(await taking, commits);
          await noCopyLeftOn(node, path);
        }
        expect(await database.stop()).toBe('');
        await unmount(node, path, pluginDir);
        await noTracesOf(node, storageClass, volume);
      } finally {
        await agent.stop();
      }
      expect(copiesBeside(volume)).toEqual([]);
      expect(await damageIn(volume)).toBe('');
    },
  );

  test.concurrent('rollback, killed at each step, loses neither content, and a repeat finishes', async () => {
    const volume = await makeVolume(await makeClass(), '16Mi');
    await inVolume('node2', volume, 'echo old > file');
    await snapshot(volume, 'good');
    const enter = await enterAgent('node2', {
      ...ONE_THREAD,
      LOOPNAS_USERNAME: login.username,
      LOOPNAS_PASSWORD: login.password,
    });
    const words = ['loopnas', 'snapshot', 'rollback', volume.options.source, volume.options.subDir, 'good'];
    const run = (...trap) => exec('node2', [...trap, ...enter, ...words], { reject: false, stdin: 'ignore' });

    for (const [step, images] of [
      ['copy_file_range', 1],
      ['renameat2', 1],
      ['renameat2:2', 2],
    ]) {
      await inVolume('node2', volume, `echo ${step} > file`);
      expect(await run(...straceToKillAt(step)), step).toMatchObject({ failed: true, stdout: '' });
      expect(
        namesIn(volume.dir).filter((name) => name.endsWith('.img')),
        step,
      ).toHaveLength(images);
      if (images === 2) expect((await tryMount('node1', volume)).message).toContain('several images');
      const kept = snapshotOf(volume, /before-rollback-.*/.exec((await run()).stdout)[0]);
      expect(await withFilesOf(kept, ['file'], (folder) => readFileSync(`${folder}/file`, 'utf8'))).toBe(
        `${step}\n`,
      );
      expect(await inVolume('node2', volume, 'cat file')).toBe('old');
      expect(copiesBeside(volume), step).toEqual([]);
    }
    expect(snapshotsOf(volume)).toHaveLength(4);
  });
});

describe('a copy under way', () => {
  test.concurrent.for(nodeNames)(
    'on %s outlasts a kill of the server and an unmount, and gives way to a share that fills',
    async (node, context) => {
      const server = await ownServer(context, { sizeMiB: 1224 });
      const storageClass = await makeClass({}, { server });
      const volume = await makeVolume(storageClass);
      await fillOnServer(volume, 300);
      const path = await mount(node, volume);
      const database = startDatabase(node, path);
      const interrupt = async (name, fault) => {
        const taking = trySnapshot('create', volume, name);
        const early = await Promise.race([copyBegun(volume).then(() => undefined), taking]);
        expect(early?.stderr, `${name} ended before its fault`).toBeUndefined();
        await server.freeze();
        expect(snapshotsOf(volume)).not.toContain(name);
        await fault();
        return taking;
      };

      await database.advance();
      const commits = database.acknowledged;
      const restart = () => server.stop().then(server.start);
      expect(await interrupt('restart', restart)).toMatchObject({ exitCode: 0 });
      await expectDatabaseIn(snapshotOf(volume, 'restart'), commits);
      await database.advance();
      await noCopyLeftOn(node, path);

      const ballast = `${server.shareDir}/ballast`;
      const fill = () => execa('fallocate', ['-l', '400M', ballast]).then(server.thaw);
      expect((await interrupt('full', fill)).stderr).toMatch(/the share.* is (too )?full/);
      await noCopyLeftOn(node, path);
      await waitFor('the half copy to go', () => copiesBeside(volume).length === 0);
      expect(snapshotsOf(volume)).toEqual(['restart']);
      rmSync(ballast);
      await database.advance();
      expect(await database.stop()).toBe('');

      const leave = () => Promise.all([unmount(node, path), server.thaw()]);
      expect(await interrupt('unmount', leave)).toMatchObject({ exitCode: 0 });
      await expectDatabaseIn(snapshotOf(volume, 'unmount'), database.acknowledged);
      await noTracesOf(node, storageClass, volume);
      expect(await damageIn(volume)).toBe('');
    },
  );
});

describe("the server's cache", () => {
  const cases = nodeNames.flatMap((node) => [true, false].map((isMounted) => ({ node, isMounted })));

  test.concurrent.for(cases)(
    'has been flushed when a copy is whole, and its loss in a restart harms none ($node, mounted: $isMounted)',
    async ({ node, isMounted }, context) => {
      const server = await ownServer(context, { sizeMiB: 1024 });
      const volume = await makeVolume(await makeClass({}, { server }));
      await fillOnServer(volume, 200);
      const fillerOf = (image) =>
        withFilesOf(image, ['filler'], (folder) => hash('sha256', readFileSync(`${folder}/filler`)));
      const filler = await fillerOf(volume);
      const path = isMounted && (await mount(node, volume));
      const take = async (name) => {
        const env = { LOOPNAS_USERNAME: login.username, LOOPNAS_PASSWORD: login.password };
        const words = ['loopnas', 'snapshot', 'create', volume.options.source, volume.options.subDir, name];
        await exec(node, [...(await enterAgent(node, env)), ...words], { stdin: 'ignore' });
        return snapshotOf(volume, name);
      };
      // ext4 gives blocks to data only as it writes them out.
      const isCached = async (file) => (await execa('filefrag', ['-v', file])).stdout.includes('delalloc');

      expect(await isCached(imageOf(await take('flushed')))).toBe(false);

      const taking = take('lost');
      const copy = await waitFor('a copy with data that is not synced', async () => {
        const file = await copyBegun(volume);
        await server.freeze();
        if (await isCached(file)) return file;
        await server.thaw();
      });
      await server.stop();
      await execa('fallocate', ['--punch-hole', '--length=1G', copy]);
      await server.start();
      const lost = await taking;
      expect(await damageIn(lost)).toBe('');
      expect(await fillerOf(lost)).toBe(filler);
      if (path) await unmount(node, path);
    },
  );
});

test('a controller that is killed at each step leaves no half snapshot ready, and the next one finishes it or fails it for good', async (context) => {
  const volume = await makeVolume(await makeClass({ volumePlugin: 'csi' }));
  context.onTestFinished(await installSnapshotApi());
  context.onTestFinished(await stopController());
  const env = { ...(await lendKubeconfig('node1')), ...ONE_THREAD };
  const start = () => startBeside('node1', ['loopnas', 'controller', '--no-leader-election'], env);
  const path = await mount('node2', volume);
  const database = startDatabase('node2', path);
  let controller = await start();
  try {
    // Tidying up before the status is set, which goes first because later runs begin by tidying up
    // after the kill before; writing the request; reading the answer; giving the copy its name.
    for (const step of ['rmdir:2', 'pwrite64', 'pread64:4', 'renameat2']) {
      await database.advance();
      const commits = database.acknowledged;
      const killed = await killAt(controller, step);
      const wanted = await makeVolumeSnapshot(volumeHandleOf(volume));
      await killed();
      expect((await get(wanted.content)).status?.readyToUse, step).toBeFalsy();
      expect(snapshotsOf(volume), step).toEqual(step === 'rmdir:2' ? [wanted.name] : []);
      await noCopyLeftOn('node2', path);

      const isLost = (await get(wanted.content)).status?.snapshotHandle && step !== 'rmdir:2';
      controller = await start();
      if (isLost)
        await until(wanted.content, 'to fail', ({ status }) => /is not repeated/.test(status.error?.message));
      else await wanted.ready().then(() => expectDatabaseIn(snapshotOf(volume, wanted.name), commits));
      await wanted.remove();
      expect(snapshotsOf(volume)).toEqual([]);
    }
  } finally {
    await controller.stop();
  }
  expect(await database.stop()).toBe('');
  await unmount('node2', path);
});
