// @module-tag long
import { readFileSync, rmSync } from 'node:fs';
import { expect, test } from 'vitest';
import { ensureRestic } from '../../lab/artefacts/backup-tools.ts';
import { clientsDir } from '../../lab/artefacts/clients.ts';
import { applyStorageClass } from '../../lab/cluster/deploy.ts';
import { kubectl, samba, startRepositoryServer } from '../../lab/index.ts';
import { get, named, remove } from '../../support/api.ts';
import { withdraw } from '../../support/lives.ts';
import { readManual } from '../../support/manual.ts';
import { inVolume } from '../../support/nodes.ts';
import { deletePods } from '../../support/pods.ts';
import { bound, unique } from '../../support/storage.ts';

test('the page on backups works as it is written', async ({ onTestFinished }) => {
  const server = await startRepositoryServer({ kind: 'rest' });
  const [REPOSITORY, PASSWORD] = [server.values.RESTIC_REPOSITORY, 'correct horse'];
  const PATH = `${await ensureRestic()}:${clientsDir}:${process.env.PATH}`;
  const variables = { REPOSITORY, PASSWORD, RESTIC_REPOSITORY: REPOSITORY, RESTIC_PASSWORD: PASSWORD, PATH };
  const { cwd, follow } = await readManual(`${samba.source}/${unique('k8s')}`, {
    ...variables,
    RESTIC_CACHE_DIR: 'cache',
  });
  const [hello, again] = ['hello', 'hello-again'].map((name) => named('PersistentVolumeClaim', name));
  onTestFinished(async () => {
    for (const claim of [hello, again]) await withdraw(claim);
    await kubectl(['annotate', 'namespace', 'default', 'loopnas/inherit-snapshots-']);
    for (const name of ['nas', 'offsite']) await remove(named('Secret', name, 'loopnas'));
    await Promise.all([applyStorageClass(), server.remove()]);
    rmSync(cwd, { recursive: true });
  });
  const startsIn = async (claim) =>
    inVolume('node1', await bound(await get(claim), { dir: '' }), 'cat starts');

  await follow('secret');
  await follow('repository');
  await follow('pod');
  expect(await follow('backup')).toMatch(/made the backup.*default\/hello.*starts.*UTC.*it is whole/s);
  await deletePods(named('Pod', 'hello'));
  await follow('stock-restic');
  const starts = readFileSync(`${cwd}/out/data/starts`, 'utf8').trim();
  expect(starts).toContain('UTC');
  await follow('from-backup');
  expect(await startsIn(again)).toBe(starts);

  await withdraw(hello);
  await follow('after-fire');
  expect(await startsIn(hello)).toBe(starts);
});
