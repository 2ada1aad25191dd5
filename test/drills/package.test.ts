// @module-tag long
import { rmSync } from 'node:fs';
import { execa } from 'execa';
import { beforeAll, expect, onTestFinished, test } from 'vitest';
import { exec, restartApiServer, waitFor } from '../lab/index.ts';
import { api, list } from '../support/api.ts';
import { sh } from '../support/nodes.ts';
import { installPackage } from '../support/package.ts';
import {
  bound,
  damageIn,
  deleteVolume,
  makeClaim,
  makeClass,
  makeVolume,
  namesIn,
  unique,
} from '../support/storage.ts';
import { lendKubeconfig, startBeside, stopController } from '../support/workloads.ts';

/** Starts a controller that npm has installed, and has it provision a claim alone. */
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
  await deleteVolume(await makeVolume(storageClass, '16Mi'));
  return controller;
}

beforeAll(() => stopController());

test('controllers from the tarball and from git each provision, and agree as two leaders across an API restart', async () => {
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
  const second = await startInstalled('node2', git, racedFor);
  // Its parent, nsenter, has stopped with it.
  await sh('node1', 'kill -CONT "$1" $(ps -o ppid= -p "$1")', first.pid);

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
