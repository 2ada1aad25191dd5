// History goes only as its owner's policy says.
import { beforeAll, expect, test } from 'vitest';
import { waitFor } from '../../lab/index.ts';
import { create, eventOf, patch } from '../../support/api.ts';
import {
  applyOutputOf,
  editJson,
  giveHistory,
  loseCluster,
  volumeWith,
  withdraw,
} from '../../support/lives.ts';
import { installSnapshotApi, makeVolumeSnapshot } from '../../support/snapshot-api.ts';
import { claimOf, metricOf, snapshotOf, snapshotsOf, trySnapshot } from '../../support/snapshots.ts';
import { makeClass, recordOf, unique } from '../../support/storage.ts';
import { loopnas, metricsOf, theController } from '../../support/workloads.ts';

// The history ends in 2020, so a run is due as soon as there is a schedule, and the next is far away.
const RARELY = '@monthly';
const [SCHEDULE, KEEP] = ['loopnas/snapshot-schedule', 'loopnas/snapshot-keep'];
const annotate = ({ claim }, annotations) => patch(claim, { metadata: { annotations } });
const hasRun = ({ claim }) => eventOf(claim, /^SnapshotCreated/);
const isScheduled = async (volume) =>
  !Number.isNaN(metricOf(await metricsOf(await theController()), 'volume_schedule_delay_seconds', volume));

beforeAll(installSnapshotApi);

test.concurrent.for([
  ['this release', () => undefined],
  ['a release that recorded no policies', (record) => delete record.policies],
])(
  'from %s, a claim that kept more snapshots than its class still does in a rebuilt cluster',
  async ([, age]) => {
    const storageClass = await makeClass({ snapshotKeep: '2' });
    const lost = await volumeWith(storageClass, { annotations: { [KEEP]: '30' } });
    const history = await giveHistory(lost, 10);
    await loseCluster(lost);
    editJson(`${lost.dir}/volume.json`, age);

    const volume = await applyOutputOf(['restore', storageClass.name], storageClass);
    await annotate(volume, { [SCHEDULE]: RARELY });
    await hasRun(volume);
    expect(snapshotsOf(volume)).toEqual([...history, expect.stringMatching(/^scheduled-/)]);
  },
);

test.concurrent(
  'a volume keeps the policies of a class that has gone, and says when a new one prunes more',
  async () => {
    const storageClass = await makeClass({ snapshotKeep: '30' });
    const volume = await volumeWith(storageClass);
    const history = await giveHistory(volume, 10);
    await withdraw(storageClass.object);
    await annotate(volume, { [SCHEDULE]: RARELY });
    await hasRun(volume);
    expect(snapshotsOf(volume)).toHaveLength(11);

    await annotate(volume, { [SCHEDULE]: 'off' });
    await waitFor('the schedule to end', async () => !(await isScheduled(volume)));
    const { metadata, parameters, ...rest } = storageClass.object;
    const changed = { ...parameters, snapshotKeep: '3', snapshotSchedule: '* * * * *' };
    const replacement = await create({ ...rest, metadata: { name: metadata.name }, parameters: changed });
    await waitFor('the record to hear of it', () => recordOf(volume).policies.class.snapshotKeep === '3');
    await withdraw(replacement);
    // With no class, only what the volume remembers can start a run.
    editJson(`${snapshotOf(volume, snapshotsOf(volume).at(-1)).dir}/snapshot.json`, (record) => {
      record.createdAt = '2021-01-01T00:00:00.000Z';
    });
    await annotate(volume, { [SCHEDULE]: null });
    await eventOf(
      volume.claim,
      /^SnapshotsPruned: the policy now keeps only 3.*: 8, from scheduled-20200101/,
    );
    await waitFor('the pruning', () => snapshotsOf(volume).length === 3);
    expect(snapshotsOf(volume).slice(0, 2)).toEqual(history.slice(-2));
    await annotate(volume, { [SCHEDULE]: 'off' });
  },
);

test.concurrent("a claim's schedule goes on when its class has gone", async () => {
  const storageClass = await makeClass({ snapshotSchedule: RARELY });
  const [volume, witness] = [await volumeWith(storageClass), await volumeWith(await makeClass())];
  await waitFor('the schedule to begin', () => isScheduled(volume));
  await withdraw(storageClass.object);
  // One round decides on both.
  await annotate(witness, { [SCHEDULE]: RARELY });
  await waitFor('a later round', () => isScheduled(witness));
  expect(await isScheduled(volume)).toBe(true);
});

test.concurrent('a mistyped annotation is named, and nothing is pruned meanwhile', async () => {
  const volume = await volumeWith(await makeClass({ snapshotKeep: '2' }));
  await giveHistory(volume, 4);
  await annotate(volume, { [SCHEDULE]: RARELY, 'loopnas/snapshot-kep': '30' });
  expect(await hasRun(volume)).toContain('None is pruned');
  await eventOf(
    volume.claim,
    /unknown annotation "loopnas\/snapshot-kep". Did you mean "loopnas\/snapshot-keep"/,
  );
  expect(snapshotsOf(volume)).toHaveLength(5);
});

test.concurrent(
  "a class's schedule leaves out a backup tool's passing claim, and not a database's own",
  async () => {
    const storageClass = await makeClass({ snapshotSchedule: RARELY });
    const ownedBy = (apiVersion, kind) =>
      volumeWith(storageClass, {
        ownerReferences: [{ apiVersion, kind, name: 'owner', uid: unique('uid') }],
      });
    const passing = await ownedBy('volsync.backube/v1alpha1', 'ReplicationSource');
    const lasting = await ownedBy('postgresql.cnpg.io/v1', 'Cluster');
    await waitFor("the database's schedule", () => isScheduled(lasting));
    expect(await isScheduled(passing)).toBe(false);
  },
);

test.concurrent('neither `snapshot rm` nor a schedule removes what a VolumeSnapshot offers', async () => {
  const storageClass = await makeClass({ volumePlugin: 'csi', snapshotKeep: '1' });
  const volume = await volumeWith(storageClass);
  const [adopted] = await giveHistory(volume, 2);
  const { stdout } = await loopnas(['snapshot', 'ls', storageClass.name, claimOf(volume), '-o', 'json']);
  const offer = await makeVolumeSnapshot(
    { snapshotHandle: JSON.parse(stdout)[0].handle },
    { deletionPolicy: 'Retain' },
  );
  await offer.ready();

  const refusal = `the VolumeSnapshot default/${offer.snapshot.metadata.name} offers ${adopted}`;
  expect((await trySnapshot('rm', volume, adopted)).stderr).toContain(refusal);
  await annotate(volume, { [SCHEDULE]: RARELY });
  await hasRun(volume);
  expect(snapshotsOf(volume)).toEqual([adopted, expect.not.stringContaining('-2020')]);
  await offer.remove();
  expect(await trySnapshot('rm', volume, adopted)).toMatchObject({ exitCode: 0 });
});
