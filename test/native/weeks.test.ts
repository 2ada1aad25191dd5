// What only the passing of days shows, under the default policies.
import { execa } from 'execa';
import { beforeAll, expect, test } from 'vitest';
import { eventOf } from '../support/api.ts';
import { eventAbout, fromSnapshot, makeNamespace, nameIn, volumeWith } from '../support/lives.ts';
import { snapshotsOf } from '../support/snapshots.ts';
import { deleteVolume, imageOf, namesIn } from '../support/storage.ts';
import { makeLocalClass, skipDays, startController } from './controller.ts';

const debugfs = async (volume, request) =>
  (await execa('debugfs', ['-w', '-R', request, imageOf(volume)])).stdout;
const write = (volume, name) => debugfs(volume, `mkdir ${name}`);
const namesOn = async (volume) => (await debugfs(volume, 'ls -p /')).match(/(?<=\/)day-\d+/g) ?? [];
const trashIn = ({ dir }) => namesIn(dir).filter((name) => name.startsWith('.loopnas-trashed-'));

beforeAll(startController);

test('a daily schedule keeps its newest, and they serve their namespace after the trash has gone', async () => {
  const storageClass = await makeLocalClass({ snapshotSchedule: '@daily', snapshotKeep: '2' });
  const { name: namespace } = (await makeNamespace()).metadata;
  const volume = await volumeWith(storageClass, { namespace });
  for (const day of [1, 2, 3]) {
    await write(volume, `day-${day}`);
    // However many runs were missed, there is one.
    await skipDays(day);
    const today = new Date().toISOString().slice(0, 10).replaceAll('-', '');
    await eventOf(volume.claim, new RegExp(`^SnapshotCreated: made the snapshot scheduled-${today}`));
  }
  const kept = snapshotsOf(volume);
  expect(kept.map((name) => name.split('-')[1])).toEqual(['20200104', '20200107']);

  await deleteVolume(volume);
  expect(trashIn(storageClass)).toHaveLength(1);
  await skipDays(8);
  await eventAbout(volume, /^TrashErased: /);
  expect([trashIn(storageClass), snapshotsOf(volume)]).toEqual([[], kept]);

  const wanted = fromSnapshot(`${nameIn(volume).name}/${kept[0]}`);
  expect(await namesOn(await volumeWith(await makeLocalClass(), { namespace, ...wanted }))).toEqual([
    'day-1',
    'day-2',
  ]);
});

test('a deleted volume waits for a week, and no longer', async () => {
  const storageClass = await makeLocalClass({ onExisting: 'reuse' });
  const [early, late] = [await volumeWith(storageClass), await volumeWith(storageClass)];
  await write(late, 'day-1');
  await deleteVolume(early);
  await skipDays(0.2);
  await deleteVolume(late);

  // One look at the trash decides on both.
  await skipDays(6.9);
  await eventAbout(early, /^TrashErased: .* its time is over/);
  expect(trashIn(storageClass)).toHaveLength(1);
  expect(await namesOn(await volumeWith(storageClass, nameIn(late)))).toEqual(['day-1']);
});
