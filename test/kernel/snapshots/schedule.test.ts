import { rmSync, statSync, writeFileSync } from 'node:fs';
import { beforeAll, expect, test } from 'vitest';
import { waitFor } from '../../lab/index.ts';
import { eventOf, patch } from '../../support/api.ts';
import { loopnasElsewhere, startSkippingController } from '../../support/beside.ts';
import { inVolume, mount, sh, unmount } from '../../support/nodes.ts';
import { claimOf, fillOnServer, metricOf, snapshotOf, snapshotsOf } from '../../support/snapshots.ts';
import { damageIn, makeClass, makeVolume, MiB, ownServer } from '../../support/storage.ts';
import { metricsOf, stopController } from '../../support/workloads.ts';
import { startWriter } from '../../support/writer.ts';

const EACH_MINUTE = '* * * * *';
const annotate = ({ claim }, schedule, keep?) =>
  patch(claim, {
    metadata: { annotations: { 'loopnas/snapshot-schedule': schedule, 'loopnas/snapshot-keep': keep } },
  });
const scheduledOf = (volume) => snapshotsOf(volume).filter((name) => name !== 'scheduled-by-hand');

let controller;

beforeAll(async () => {
  const resume = await stopController();
  controller = await startSkippingController('node2');
  return () => controller.signal('TERM').then(resume);
});

const metric = async (name, volume) => metricOf(await metricsOf(controller), name, volume);

/** Waits for `condition`, and meanwhile gives the controller a new minute for each of its rounds. */
async function asMinutesPass(what, condition) {
  let polls = 0;
  return waitFor(
    what,
    async () => (await condition()) || void (polls++ % 10 === 0 && (await controller.skipMinute())),
    { intervalMs: 500 },
  );
}

const nextAfter = (volume, name = '') =>
  asMinutesPass('a scheduled snapshot', () => scheduledOf(volume).find((other) => other > name));

/** Waits until a run that was due after this call has ended. */
async function nextRun(volume) {
  const isIdle = async () => (await metric('volume_schedule_delay_seconds', volume)) === 0;
  await waitFor('the last run to end', isIdle);
  await controller.skipMinute();
  await waitFor('the next run to end', isIdle);
}

test.concurrent(
  "a class's schedule copies a mounted volume only when it has changed, and prunes only its own",
  async (context) => {
    const node = 'node1';
    const volume = await makeVolume(await makeClass({ snapshotSchedule: '@weekly', snapshotKeep: '1' }));
    context.onTestFinished(() => annotate(volume, 'off'));
    await waitFor("the class's schedule", async () => (await metric('volume_snapshots', volume)) === 0);
    const path = await mount(node, volume);
    await sh(node, 'echo 1 > "$1/file"', path);
    const byHand = ['snapshot', 'create', volume.options.source, claimOf(volume), 'scheduled-by-hand'];
    expect(await loopnasElsewhere(byHand)).toMatchObject({ exitCode: 0 });
    await annotate(volume, EACH_MINUTE);
    const first = await nextAfter(volume);
    await nextRun(volume);
    expect(scheduledOf(volume)).toEqual([first]);

    await sh(node, 'echo 2 > "$1/file"', path);
    const second = await nextAfter(volume, first);
    await eventOf(volume.claim, new RegExp(`SnapshotCreated: made the snapshot ${second}`));
    expect(snapshotsOf(volume)).toEqual([second, 'scheduled-by-hand']);
    expect(await metric('volume_snapshots', volume)).toBe(2);
    expect(await metric('volume_snapshot_age_seconds', volume)).toBeGreaterThan(0);
    expect(await damageIn(snapshotOf(volume, second))).toBe('');
    await unmount(node, path);
  },
);

test.concurrent(
  'a volume that is not mounted is copied again only after a pod has used it',
  { tags: ['long'] },
  async (context) => {
    const volume = await makeVolume(await makeClass({ snapshotSchedule: EACH_MINUTE }), '16Mi');
    context.onTestFinished(() => annotate(volume, 'off'));
    const first = await nextAfter(volume);
    await nextRun(volume);
    expect(scheduledOf(volume)).toEqual([first]);
    await inVolume('node1', volume, 'echo more > file');
    await nextAfter(volume, first);

    await annotate(volume, 'nightly');
    await eventOf(volume.claim, /SnapshotFailed: annotation loopnas\/snapshot-schedule is "nightly"/);
    await annotate(volume, '@daily', '0');
    await eventOf(volume.claim, /SnapshotFailed: annotation loopnas\/snapshot-keep is "0"/);
    await annotate(volume, 'off');
    await waitFor('the schedule to end', async () =>
      Number.isNaN(await metric('volume_schedule_delay_seconds', volume)),
    );
  },
);

test.concurrent(
  'a schedule falls behind, and says so, before it would fill the share or prune',
  async (context) => {
    const server = await ownServer(context, { sizeMiB: 256 });
    const volume = await makeVolume(await makeClass({}, { server }));
    context.onTestFinished(() => annotate(volume, 'off'));
    await fillOnServer(volume, 50);
    const ballast = `${server.shareDir}/ballast`;
    writeFileSync(ballast, Buffer.alloc(70 * MiB, 1), { flush: true });
    const path = await mount('node2', volume);
    const writer = startWriter('node2', path, { pauseSeconds: 1 });
    await annotate(volume, EACH_MINUTE, '1');
    const first = await nextAfter(volume);
    await eventOf(volume.claim, /^SnapshotCreated/);

    await controller.skipMinute();
    await eventOf(volume.claim, /SnapshotFailed: the share .* is too full: the copy needs .* and must leave/);
    expect(await metric('volume_schedule_delay_seconds', volume)).toBeGreaterThan(0);
    expect(statSync(`${snapshotOf(volume, first).dir}/disk.img`).isFile()).toBe(true);
    await writer.advance();
    rmSync(ballast);
    await nextAfter(volume, first);
    await annotate(volume, 'off');
    await waitFor('the schedule to end', async () =>
      Number.isNaN(await metric('volume_schedule_delay_seconds', volume)),
    );
    expect(await writer.stop()).toBe('');
    await unmount('node2', path);
  },
);
