// How long `ls` and `snapshot ls` take on a share with many snapshots.
import assert from 'node:assert/strict';
import { mkdirSync, truncateSync, writeFileSync } from 'node:fs';
import { snapshotOf } from '../support/snapshots.ts';
import { bound, GiB, handOver, makeClass, recordOf } from '../support/storage.ts';
import { bindClaims, removeAll } from './claims.ts';
import { spreadOf, timeScript } from './measure.ts';
import { commandOn } from './place.ts';

const VOLUMES = 40;
const EACH = 50;

export async function runListRow(place) {
  const storageClass = await makeClass({}, { server: place.server, reclaimPolicy: 'Retain' });
  for (const claim of await bindClaims(storageClass, VOLUMES))
    plantSnapshots(await bound(claim, storageClass), EACH);
  handOver(storageClass.dir);
  const command = await commandOn(place.node);
  const time = async (words, countIn) => {
    const sample = await timeScript(place, '"$@" -o json', ...command, ...words, storageClass.source);
    assert.equal(countIn(JSON.parse(sample.output)), VOLUMES * EACH);
    return { ...sample, output: undefined };
  };
  const samples = [
    await time(['ls'], ({ snapshots }) => snapshots.count),
    await time(['snapshot', 'ls'], ({ length }) => length),
  ].sort((a, b) => b.seconds - a.seconds);
  const [ours] = samples;
  place.report('listSeconds', {
    ...spreadOf(samples.map(({ seconds }) => seconds)),
    value: ours.seconds,
    ours,
  });
  await removeAll(storageClass);
}

/** With empty images, which no listing opens. */
export function plantSnapshots(volume, count) {
  const record = { formatVersion: 1, origin: 'manual', sizeBytes: GiB, volume: recordOf(volume) };
  for (let number = 0; number < count; number++) {
    const { dir } = snapshotOf(volume, `snap-${number}`);
    mkdirSync(dir, { recursive: true });
    writeFileSync(`${dir}/snapshot.json`, JSON.stringify({ ...record, createdAt: new Date() }));
    writeFileSync(`${dir}/disk.img`, 'x');
    truncateSync(`${dir}/disk.img`, GiB);
  }
}
