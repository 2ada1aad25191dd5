import { expect, test } from 'vitest';
import { inLab, waitFor } from '../../lab/index.ts';
import { setUpDrill, VICTIMS } from '../../support/backup-faults.ts';
import { backUp, giveHistory, makeDue, snapshotsIn, tryBackup } from '../../support/backups.ts';

const isExclusive = async (repository, id) =>
  JSON.parse(await repository.restic('cat', 'lock', id, '--no-lock')).exclusive;

for (const victim of VICTIMS) {
  const tags = victim === 'mover' ? [] : ['long'];
  test(
    `when the ${victim} is killed during a prune, its lock is cleared and the next run finishes the job`,
    { tags },
    async (context) => {
      const { repository, volume, strike, expectAllWell } = await setUpDrill(context);
      await giveHistory(repository, (await snapshotsIn(repository))[0], ['01-01 01', '01-02 01']);
      const surplus = repository.snapshots().length;
      await makeDue(volume);
      // `restic forget` has ended, and `restic prune` has the repository.
      let forgetting;
      await strike(victim, () => {
        const [lock] = repository.locks();
        if (repository.snapshots().length === surplus + 1) forgetting = lock;
        return repository.snapshots().length < surplus && lock && lock !== forgetting;
      });
      if (victim === 'mover') expect(await isExclusive(repository, repository.locks()[0])).toBe(true);

      await waitFor('a backup', () => backUp(volume));
      // The controller was on that node too, so nobody repeats the prune before the next run.
      if (victim === 'node') await makeDue(volume, { 'loopnas/backup-schedule': '0 1 29 2 *' });
      // Only those of 2020 had this test's own file.
      await waitFor(
        'the space to be freed',
        async () => /to delete: +0 blobs/.test(await repository.restic('prune', '--dry-run', '--no-lock')),
        { intervalMs: 2000 },
      );
      expect((await snapshotsIn(repository)).filter(({ time }) => time.startsWith('2020'))).toEqual([]);
      await expectAllWell();
      expect(repository.locks()).toEqual([]);
    },
  );
}

test(
  "a living run's lock is left alone, and holds up what needs the repository to itself",
  { tags: ['long'] },
  async (context) => {
    const { repository, volume, first } = await setUpDrill(context);
    const [argv, options] = await repository.stock(['backup', '--stdin']);
    const living = inLab(argv, options);
    const [lock] = await waitFor('its lock', () => repository.locks().length > 0 && repository.locks());
    await backUp(volume);
    expect((await tryBackup('rm', volume, first.id)).stderr).toContain(
      'another run has locked the repository',
    );
    expect(repository.locks()).toEqual([lock]);
    living.stdin.end('done');
    await living;
  },
);
