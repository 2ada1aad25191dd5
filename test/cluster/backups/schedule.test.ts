import { writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { waitFor } from '../../lab/index.ts';
import { eventOf, eventsOf, patch } from '../../support/api.ts';
import {
  backUp,
  giveHistory,
  makeDue,
  makeRepository,
  snapshotsIn,
  tryBackup,
} from '../../support/backups.ts';
import { volumeWith } from '../../support/lives.ts';
import { inVolume } from '../../support/nodes.ts';
import { metricOf } from '../../support/snapshots.ts';
import { handOver, makeClass, makeSecret, makeVolume } from '../../support/storage.ts';
import { loopnas, metricsOf, theController } from '../../support/workloads.ts';

test("a schedule keeps by tiers in its time zone, and prunes nothing but its own volume's scheduled backups", async (context) => {
  const repository = await makeRepository(context, 'smb');
  const volume = await makeVolume(
    await makeClass({ ...repository.parameters, backupKeep: 'Daily=2, monthly=3' }),
    '16Mi',
  );
  await backUp(volume);
  const [model] = await snapshotsIn(repository);
  // 16:00 in UTC is on the next day in Tokyo.
  await giveHistory(repository, model, ['01-05 01', '02-28 01', '02-29 01', '02-29 16', '03-02 01']);
  for (const label of ['cluster', 'namespace', 'volume'])
    await giveHistory(repository, model, ['01-01 01'], { [label]: 'other' });
  handOver(repository.dir);

  await makeDue(volume);
  await eventOf(volume.claim, /^BackupsPruned: pruned 3 /);
  const left = (await snapshotsIn(repository)).map(({ time }) => time.slice(0, 13)).sort();
  expect(left.slice(0, -2)).toEqual([...Array(3).fill('2020-01-01T01'), '2020-02-29T01', '2020-03-02T01']);
  expect(left).toHaveLength(7);
  expect(metricOf(await metricsOf(await theController()), 'volume_backup_delay_seconds', volume)).toBe(0);

  // A bad tier stops the pruning, and not the backups.
  await giveHistory(repository, model, ['01-06 01']);
  handOver(repository.dir);
  await makeDue(volume, { 'loopnas/backup-keep': 'dayly=7' });
  await eventOf(volume.claim, /^BackupsNotPruned: .*loopnas\/backup-keep is "dayly=7".*Did you mean "daily"/);
  await waitFor('the next backup', async () => (await snapshotsIn(repository)).length === 9, {
    intervalMs: 2000,
  });

  writeFileSync(
    `${repository.dir}/data/${repository.packs()[0].slice(0, 2)}/${repository.packs()[0]}`,
    'rotten',
  );
  const { exitCode, stdout } = await loopnas(['backup', 'check', volume.claim.spec.storageClassName]);
  expect([exitCode, stdout]).toEqual([2, expect.stringContaining('is damaged')]);
});

test('an append-only server takes backups, and keeps them all', async (context) => {
  const repository = await makeRepository(context, 'rest', { isAppendOnly: true });
  const volume = await makeVolume(await makeClass({ ...repository.parameters, backupKeep: '1' }), '16Mi');
  const { id } = await backUp(volume);
  await giveHistory(repository, (await snapshotsIn(repository))[0], ['01-01 01']);
  await makeDue(volume);
  await eventOf(volume.claim, /^PruningLeftToOwner: /);
  expect((await tryBackup('rm', volume, id)).stderr).toContain('lets no backup be deleted');
  expect(await snapshotsIn(repository)).toHaveLength(3);
  expect((await eventsOf(volume.claim)).filter(({ type }) => type === 'Warning')).toEqual([]);
});

test(
  'each fault of a repository has an event of its own, and nothing is pruned after it',
  { tags: ['long'] },
  async (context) => {
    const repository = await makeRepository(context, 'rest', { sizeMiB: 8 });
    const volume = await makeVolume(await makeClass({ ...repository.parameters, backupKeep: '1' }), '64Mi');
    await backUp(volume);
    await giveHistory(repository, (await snapshotsIn(repository))[0], ['01-01 01', '01-02 01']);
    await inVolume('node1', volume, 'head -c 16M /dev/urandom > large');
    await makeDue(volume);
    await eventOf(volume.claim, /^BackupFailed: the repository rest:http:\/\/192\S+ is full: make room/);

    const { RESTIC_REPOSITORY } = repository.values;
    const faults = [
      [
        { RESTIC_REPOSITORY, RESTIC_PASSWORD: 'wrong' },
        /the password in key "RESTIC_PASSWORD" of Secret \S+ does not open/,
      ],
      [
        { RESTIC_REPOSITORY: RESTIC_REPOSITORY.replace(/:\d+\//, ':9/'), RESTIC_PASSWORD: 'p' },
        /cannot be reached: check its server.*connection refused/,
      ],
      [{ RESTIC_REPOSITORY: '/etc', RESTIC_PASSWORD: 'p' }, /is "\/etc": start it with s3:/],
      [{ RESTIC_REPOSITORY }, /has no key "RESTIC_PASSWORD"/],
    ];
    await Promise.all(
      faults.map(async ([values, pattern]) => {
        const { metadata } = await makeSecret(values, 'Opaque');
        const other = await volumeWith(
          await makeClass({ backupSecret: `default/${metadata.name}`, backupSchedule: 'off' }),
        );
        await makeDue(other);
        expect(await eventOf(other.claim, pattern)).toMatch(/^BackupFailed: (?!.*in-the-url)/);
        await patch(other.claim, { metadata: { annotations: { 'loopnas/backup-schedule': 'off' } } });
      }),
    );
    await patch(volume.claim, { metadata: { annotations: { 'loopnas/backup-schedule': 'off' } } });
    expect(await snapshotsIn(repository)).toHaveLength(3);
  },
);
