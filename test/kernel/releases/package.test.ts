// @module-tag long
import { readFileSync, rmSync } from 'node:fs';
import { execa } from 'execa';
import { beforeAll, expect, onTestFinished, test } from 'vitest';
import { exec, restartApiServer, waitFor } from '../../lab/index.ts';
import { api, list } from '../../support/api.ts';
import { enterAgent, lendKubeconfig, startBeside } from '../../support/beside.ts';
import { mount, sh, unmount } from '../../support/nodes.ts';
import { installPackage } from '../../support/package.ts';
import { snapshotOf, withFilesOf } from '../../support/snapshots.ts';
import {
  bound,
  damageIn,
  deleteVolume,
  login,
  makeClaim,
  makeClass,
  makeVolume,
  namesIn,
  unique,
} from '../../support/storage.ts';
import { stopController } from '../../support/workloads.ts';

/** Starts a controller that npm has installed, and has it provision a claim alone, which an agent of the same origin mounts and copies. */
async function startInstalled(node, installed, storageClass) {
  const folder = `/var/lib/kubelet/loopnas-test/${unique('installed')}`;
  const needed = ['.bin/loopnas', 'loopnas/dist', 'koffi', '@koromix'].map((path) => `node_modules/${path}`);
  await execa('tar', ['-c', '--exclude=doc', '--exclude=vendor', '-C', installed, ...needed]).pipe(
    exec(node, ['sh', '-c', 'mkdir -p "$1" && tar -xC "$1"', 'sh', folder]),
  );
  const controller = await startBeside(
    node,
    [`${folder}/node_modules/.bin/loopnas`, 'controller', '--no-leader-election'],
    await lendKubeconfig(node),
  );
  onTestFinished(() => controller.stop());
  const volume = await makeVolume(storageClass, '16Mi');
  const loopnas = `${folder}/node_modules/.bin/loopnas`;
  const pluginDir = `${folder}/plugins`;
  const flags = ['--csi=off', '--run-dir=/run/loopnas/installed', `--plugin-dir=${pluginDir}`];
  const agent = await startBeside(node, [loopnas, 'agent', ...flags]);
  onTestFinished(() => agent.stop());
  const path = await mount(node, volume, { pluginDir });
  await sh(node, 'echo text > "$1/file"', path);
  const enter = await enterAgent(node, {
    LOOPNAS_USERNAME: login.username,
    LOOPNAS_PASSWORD: login.password,
  });
  const words = ['snapshot', 'create', storageClass.source, volume.options.subDir, 'first'];
  await exec(node, [...enter, loopnas, ...words], { stdin: 'ignore' });
  const copy = snapshotOf(volume, 'first');
  expect(await withFilesOf(copy, ['file'], (dir) => readFileSync(`${dir}/file`, 'utf8'))).toBe('text\n');
  await unmount(node, path, pluginDir);
  await agent.signal('TERM');
  rmSync(`${storageClass.dir}/.loopnas-snapshots`, { recursive: true });
  await deleteVolume(volume);
  return controller;
}

beforeAll(() => stopController());

test('the tarball and a git URL each provision, mount and take a snapshot, and their controllers agree as two leaders across an API restart', async () => {
  const [tarball, git] = await Promise.all([installPackage('tarball'), installPackage('git')]);
  onTestFinished(() => [tarball, git].forEach((folder) => rmSync(folder, { recursive: true })));
  // The lab's nodes have Node 24, and this is the Node that runs the tests.
  for (const folder of [tarball, git]) {
    expect(
      (await execa(`${folder}/node_modules/.bin/loopnas`, ['doctor', '--help'], { cwd: '/' })).stdout,
    ).toContain('Check a share');
  }
  const racedFor = await makeClass();
  const first = await startInstalled('node1', tarball, racedFor);
  await sh('node1', 'kill -STOP "$1"', first.pid);
  // Its parent, nsenter, stops with it. Left so, it would never report the controller's end.
  const resume = () => sh('node1', 'kill -CONT "$1" $(ps -o ppid= -p "$1")', first.pid);
  onTestFinished(() => resume().catch(() => undefined));
  const second = await startInstalled('node2', git, racedFor);
  await resume();

  const claims = await Promise.all(Array.from({ length: 6 }, () => makeClaim(racedFor, '16Mi')));
  await restartApiServer();
  await waitFor('the API', () => api('GET', '/version'));
  const volumes = await Promise.all(claims.map((claim) => bound(claim, racedFor)));
  for (const volume of volumes) expect(await damageIn(volume)).toBe('');
  await Promise.all(volumes.map(deleteVolume));
  await waitFor('an empty share', () => namesIn(racedFor.dir).length === 0);
  expect(
    (await list('PersistentVolume')).filter(({ spec }) => spec.storageClassName === racedFor.name),
  ).toEqual([]);
  expect([await first.signal('TERM'), await second.signal('TERM')]).toEqual([0, 0]);
});
