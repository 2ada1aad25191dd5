// @module-tag long
// The README and the pages on installing and recovering, followed in an empty cluster.
// The manual expects doctor to pass on any node, and so needs the stock kernels.
import { rmSync } from 'node:fs';
import { expect, onTestFinished, test } from 'vitest';
import { kubectl, samba, up, waitFor, wipeCluster } from '../lab/index.ts';
import { get, gone, named, remove } from '../support/api.ts';
import { readManual } from '../support/manual.ts';
import { blockOf } from '../support/markdown.ts';
import { sh } from '../support/nodes.ts';
import { deletePods } from '../support/pods.ts';
import { login, unique } from '../support/storage.ts';
import { manifestsInGit } from './git-manifests.ts';

const [pod, claim] = [named('Pod', 'hello'), named('PersistentVolumeClaim', 'hello')];
const startsSeen = () =>
  waitFor("the pod's output", async () => {
    const { stdout } = await kubectl(['logs', 'hello']);
    return stdout.includes('/data') && stdout.match(/UTC/g).length;
  });

test('in a wiped cluster the README installs loopnas, the same manifests find their data, and the other pages work', async () => {
  const folder = unique('k8s');
  const { cwd, follow } = await readManual(`${samba.source}/${folder}`);
  onTestFinished(() => (rmSync(cwd, { recursive: true }), up()), 900_000);
  const applyFromGit = manifestsInGit();
  expect((await applyFromGit()).lines).toEqual(Array(3).fill('started'));
  await wipeCluster();

  await follow('secret');
  await follow('helm');
  const [fromGit] = await Promise.all([applyFromGit(), follow('pod')]);
  expect(fromGit.lines).toEqual(Array(6).fill('started'));
  await deletePods(fromGit.pod);
  expect(await startsSeen()).toBe(1);
  expect(await follow('doctor')).toMatch(/OK +locks/);
  await follow('tour');
  expect(await follow('node')).toMatch(/OK +cifs module/);

  await deletePods(pod);
  await follow('plugin');
  const pv = named('PersistentVolume', (await get(claim)).spec.volumeName);
  expect((await get(pv)).spec.flexVolume).toBeDefined();
  for (const object of [claim, pv]) await remove(object).then(() => gone(object));
  await follow('restore');
  await kubectl(['apply', '-f', `${cwd}/manifests/example/pod.yaml`]);
  expect(await startsSeen()).toBe(2);
  await deletePods(pod);

  const byHand = `mkdir -p /mnt/share; mount -t cifs "$1" /mnt/share -o "$2"; cd /mnt/share
    ${blockOf('read')}
    cd /; umount -l /mnt/share`;
  const snapshot = `${samba.source}/${folder}/default/.loopnas-snapshots/${pv.metadata.name}/good`;
  expect(await sh('node1', byHand, snapshot, `username=${login.username},password=${login.password}`)).toBe(
    'starts',
  );
}, 1_800_000);
