import { readFileSync } from 'node:fs';
import { execa } from 'execa';
import { expect, test } from 'vitest';
import { parse } from 'yaml';
import { samba, waitFor } from '../../lab/index.ts';
import { patch } from '../../support/api.ts';
import { doctor } from '../../support/doctor.ts';
import { mount, sh, unmount } from '../../support/nodes.ts';
import {
  deleteVolume,
  GiB,
  imageOf,
  makeClass,
  makeVolume,
  MiB,
  namesIn,
  ownServer,
} from '../../support/storage.ts';
import { agentOn, loopnas, metricsOf, theController } from '../../support/workloads.ts';

test.concurrent("doctor passes on the lab's share and on a node, and leaves nothing behind", async () => {
  const share = await loopnas(['doctor', 'loopnas']);
  expect(share.exitCode, share.stdout).toBe(0);
  for (const check of [
    'login',
    'dialect',
    'encryption',
    'sparse files',
    'hole punching',
    'locks',
    'rename',
    'server-side copy',
    'sync latency',
  ]) {
    expect(share.stdout).toContain(`OK    ${check}`);
  }
  expect(namesIn(samba.shareDir).filter((name) => name.includes('doctor'))).toEqual([]);
  // On node2 it would miss the reset filter, which User-Mode Linux cannot have.
  const node = await loopnas(['doctor'], { inside: await agentOn('node1') });
  expect([node.exitCode, node.stdout]).toEqual([
    0,
    expect.stringMatching(/loop module.*kubelet directory.*mount propagation.*plugin directory/s),
  ]);
});

test.concurrent.for([
  ['a read-only share', { 'read only': 'yes' }, 1, /^write access: .*read only = no/],
  ['locking = no', { locking: 'no' }, 1, /^locks: .*locking = no/],
  ['strict allocate = yes', { 'strict allocate': 'yes' }, 2, /^sparse files: .*strict allocate/],
])('doctor names %s', { tags: ['long'] }, async ([, share, exitCode, cause], context) => {
  const server = await ownServer(context, { share });
  expect(await doctor(server.source)).toEqual({ exitCode, bad: [expect.stringMatching(cause)] });
  expect(namesIn(server.shareDir)).toEqual([]);
});

test.concurrent(
  'doctor names a wrong password, an unknown share and a server that is down',
  { tags: ['long'] },
  async (context) => {
    const server = await ownServer(context);
    const failure = (cause) => ({ exitCode: 1, bad: [expect.stringMatching(cause)] });
    expect(await doctor(server.source, { password: 'wrong' })).toEqual(
      failure(/^login: .*check the username, password/),
    );
    expect(await doctor(`${server.source}x`, { node: 'node2' })).toEqual(failure(/^login: .*no share named/));
    await server.stop();
    expect(await doctor(server.source)).toEqual(failure(/^port: .*start its SMB server/));
  },
);

test.concurrent('ls agrees with du, and shows holders, archives and volumes with no PV', async () => {
  const storageClass = await makeClass({ onDelete: 'archive' });
  const [live, old] = await Promise.all([makeVolume(storageClass, '10Gi'), makeVolume(storageClass, '16Mi')]);
  await deleteVolume(old);
  const path = await mount('node1', live);
  await sh('node1', 'dd if=/dev/zero of="$1/file" bs=1M count=20 conv=fsync', path);

  const { volumes, totals } = JSON.parse((await loopnas(['ls', storageClass.name, '-o', 'json'])).stdout);
  const du = Number((await execa('du', ['-B1', imageOf(live)])).stdout.split('\t')[0]);
  expect(volumes).toMatchObject([
    { archived: true, hasPv: false, holders: [] },
    {
      claim: `default/${live.claim.metadata.name}`,
      sizeBytes: 10 * GiB,
      archived: false,
      hasPv: true,
      holders: [{ name: 'node1' }],
    },
  ]);
  expect(Math.abs(volumes[1].usedBytes - du)).toBeLessThanOrEqual(MiB);
  expect(totals.overcommit).toBeCloseTo((10 * GiB + 16 * MiB) / (totals.usedBytes + totals.freeBytes));
  expect((await loopnas(['ls', storageClass.source])).stdout).toMatch(
    /archived, no PV\n.*10 GiB +2\d(\.\d)? MiB +node1/,
  );
  await unmount('node1', path);
});

test.concurrent('stat and the metrics agree with a known write load', async (context) => {
  const server = await ownServer(context);
  const volume = await makeVolume(await makeClass({}, { server }));
  const claim = `default/${volume.claim.metadata.name}`;
  const path = await mount('node2', volume);
  const agent = await agentOn('node2');
  const reports = [];
  const stat = agent.exec(['loopnas', 'stat', '2', '100', '-o', 'json'], { reject: false });
  void (async () => {
    for await (const line of stat) reports.push(JSON.parse(line));
  })().catch(() => undefined);
  await waitFor('a first report', () => reports.length > 0 || stat.exitCode !== null);
  expect(reports.length > 0 || (await stat).stderr).toBe(true);
  await sh('node2', 'dd if=/dev/zero of="$1/file" bs=1M count=24 oflag=direct conv=fsync', path);
  const known = reports.length;
  await waitFor('a report after the load', () => reports.length > known + 1);
  stat.kill();
  const written = (pick) =>
    reports.reduce((sum, report) => sum + pick(report).writtenBytesPerSecond * report.seconds, 0) / MiB;
  expect(written(({ volumes }) => volumes.find((row) => row.claim === claim))).toBeCloseTo(24, 0);
  expect(written(({ shares }) => shares.find((row) => row.share === server.source))).toBeCloseTo(24, 0);

  const metric = async (name) =>
    Number(new RegExp(`${name}\\{claim="${claim}".*\\} (\\S+)`).exec(await metricsOf(agent))[1]) / MiB;
  await waitFor(
    'the allocation',
    async () => Math.round(await metric('loopnas_volume_allocated_bytes')) >= 24,
  );
  expect(await metric('loopnas_volume_written_bytes_total')).toBeGreaterThanOrEqual(24);

  const schedule = (text) =>
    patch(volume.claim, { metadata: { annotations: { 'loopnas/backup-schedule': text } } });
  await schedule('@weekly');
  context.onTestFinished(() => schedule('off'));
  await waitFor('the schedule', async () =>
    (await metricsOf(await theController())).includes('backup_delay_seconds{'),
  );

  // Every metric that the dashboard and the alerts ask for, with its labels, is in a real scrape.
  const scrapes = `${await metricsOf(agent)}\n${await metricsOf(await theController())}`;
  const queries = monitoringQueries();
  expect(queries.length).toBeGreaterThan(10);
  for (const query of queries) {
    for (const name of query.match(/loopnas_\w+/g))
      expect(scrapes, query).toMatch(new RegExp(`^${name}[{ ]`, 'm'));
    const labels = [...query.matchAll(/by \(([^)]*)\)/g)]
      .flatMap(([, list]) => list.split(', '))
      .filter((label) => label !== 'instance');
    for (const label of labels)
      expect(scrapes, query).toMatch(new RegExp(`^${query.match(/loopnas_\w+/)[0]}\\{.*\\b${label}=`, 'm'));
  }
  await unmount('node2', path);
});

function monitoringQueries() {
  const read = (name) =>
    parse(readFileSync(new URL(`../../../manifests/chart/monitoring/${name}`, import.meta.url), 'utf8'));
  const targets = read('dashboard.json').panels.flatMap((panel) => panel.targets);
  return [...targets, ...read('alerts.yaml').groups[0].rules].map(({ expr }) => expr);
}
