// The parties to a backup, a prune and a restore, and how each is killed.
import { existsSync } from 'node:fs';
import { expect } from 'vitest';
import { boot, crash, waitFor } from '../lab/index.ts';
import { patch } from './api.ts';
import { backUp, makeRepository, movers, noMoverLeft, snapshotsIn } from './backups.ts';
import { sh } from './nodes.ts';
import { fillOnServer, withFilesOf } from './snapshots.ts';
import { makeClass, makeVolume, namesIn, ownServer } from './storage.ts';
import { agentOn, killWorkload, rolledOut, theController } from './workloads.ts';
import { execa } from 'execa';

export const VICTIMS = ['mover', 'agent', 'controller', 'node', 'nas', 'repository'];

/** A volume with data and a first backup, on a NAS and a repository of its own. */
export async function setUpDrill(context) {
  const nas = await ownServer(context);
  const repository = await makeRepository(context, 'rest');
  const storageClass = await makeClass({ ...repository.parameters, backupKeep: '1' }, { server: nas });
  const volume = await makeVolume(storageClass, '512Mi');
  await fillOnServer(volume, 48);
  const digestOf = (one) =>
    withFilesOf(one, ['filler'], async (cwd) => (await execa('md5sum', ['filler'], { cwd })).stdout);
  const [digest, first] = [await digestOf(volume), await backUp(volume)];
  context.onTestFinished(() =>
    patch(volume.claim, { metadata: { annotations: { 'loopnas/backup-schedule': 'off' } } }),
  );

  /** Waits until `isMidway`, and kills a party while the repository holds the mover there. */
  const strike = async (victim, isMidway) => {
    await waitFor('the run to be under way', isMidway, { intervalMs: 10 });
    await repository.freeze();
    const [mover, other] = (await movers()).filter(({ status }) => status.phase === 'Running');
    expect([mover?.metadata.name, other], 'one mover is at work').toEqual([expect.any(String), undefined]);
    const node = mover.spec.nodeName;
    await {
      mover: () => sh(node, 'pkill -9 -f "^(node .*loopnas mover|restic )"'),
      agent: async () => killWorkload(await agentOn(node)),
      controller: async () => killWorkload(await theController()),
      node: () =>
        crash(node)
          .then(() => boot(node))
          .then(rolledOut),
      nas: () => nas.stop().then(nas.start),
      repository: () => repository.stop().then(repository.start),
    }[victim]();
    await repository.thaw();
    return node;
  };

  const expectAllWell = async () => {
    await noMoverLeft('node1', 'node2');
    expect((await snapshotsIn(repository)).map(({ id }) => id)).toContain(first.id);
    expect(await repository.restic('check', '--read-data', '--no-lock')).toContain('no errors were found');
    expect(
      namesIn(storageClass.dir).filter(
        (name) => name.startsWith('.') || !existsSync(`${storageClass.dir}/${name}/volume.json`),
      ),
    ).toEqual([]);
  };
  return { nas, repository, storageClass, volume, first, digest, digestOf, strike, expectAllWell };
}
