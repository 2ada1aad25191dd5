// @module-tag long
// The README, the recipes and the page on backups, followed as one story in an empty cluster.
import { readFileSync, rmSync } from 'node:fs';
import { expect, test } from 'vitest';
import { ensureRestic } from '../lab/artefacts/backup-tools.ts';
import { down, samba, startRepositoryServer, startServer, waitFor, wipeCluster } from '../lab/index.ts';
import { get, gone, list, named } from '../support/api.ts';
import { withdraw } from '../support/lives.ts';
import { publish, readManual } from '../support/manual.ts';
import { inVolume } from '../support/nodes.ts';
import { deletePods, inPod } from '../support/pods.ts';
import { bound, unique } from '../support/storage.ts';
import { podsOf } from '../support/workloads.ts';

const [pod, claim] = [named('Pod', 'hello', 'default'), named('PersistentVolumeClaim', 'hello', 'default')];
const starts = () => waitFor("the pod's file", () => inPod(pod, 'cat /data/starts'));

test('the recipes work as they are written', async ({ onTestFinished }) => {
  const [nas, repository] = await Promise.all([
    startServer({ name: unique('s') }),
    startRepositoryServer({ kind: 'rest' }),
  ]);
  const [REPOSITORY, PASSWORD, VERSION] = [repository.values.RESTIC_REPOSITORY, 'correct horse', '0.2.1'];
  const { cwd, follow } = await readManual(nas.source, {
    ...{ REPOSITORY, PASSWORD, VERSION, NEW_SHARE: samba.source, programs: [await ensureRestic()] },
    ...{ RESTIC_REPOSITORY: REPOSITORY, RESTIC_PASSWORD: PASSWORD, RESTIC_CACHE_DIR: 'cache' },
  });
  onTestFinished(() => (rmSync(cwd, { recursive: true }), down()));
  await publish(VERSION);
  await wipeCluster();

  await follow('secret');
  await follow('helm');
  await follow('pod');
  const first = await starts();
  expect(await follow('tour')).toMatch(/All is well.*default\/hello +healthy .* hello +node\d +\d+[sm] ago/s);
  await follow('repository');
  expect(await follow('backup')).toMatch(/made the backup.*default\/hello.*it is whole/s);

  await inPod(pod, 'rm /data/starts');
  await follow('one-file');
  expect(await starts()).toBe(first);
  await follow('stock-restic');
  expect(readFileSync(`${cwd}/out/data/starts`, 'utf8').trim()).toBe(first);
  await follow('from-backup');
  const again = await bound(named('PersistentVolumeClaim', 'hello-again', 'default'), { dir: '' });
  expect(await inVolume('node1', again, 'cat starts')).toBe(first);

  await withdraw(again.claim);
  await gone(again.pv);
  expect(await follow('undelete')).toMatch(
    /default\/hello-again .*persistentvolumeclaim\/hello-again created/s,
  );
  expect(await inVolume('node1', await bound(again.claim, { dir: '' }), 'cat starts')).toBe(first);
  await withdraw(again.claim);

  const before = await get(pod);
  await follow('upgrade');
  expect((await podsOf('agent')).map(({ spec }) => spec.containers[0].image)).toEqual(
    Array(2).fill(expect.stringContaining(VERSION)),
  );
  await inPod(pod, 'echo later > /data/unsaved; sync');
  expect((await get(pod)).status.containerStatuses).toEqual(before.status.containerStatuses);

  await nas.stop();
  await follow('new-nas');
  await follow('let-go');
  await follow('pod');
  await waitFor('a second start', async () => (await starts()).split('\n').length === 2);
  expect([(await starts()).split('\n')[0], await inPod(pod, 'ls /data')]).toEqual([first, 'starts']);

  await deletePods(pod);
  await withdraw(claim);
  await follow('after-fire');
  expect(await inVolume('node1', await bound(claim, { dir: '' }), 'cat starts')).toBe(first);
  await follow('remove');
  expect([await list('DaemonSet', 'loopnas'), await list('Deployment', 'loopnas')]).toEqual([[], []]);
}, 1_800_000);
