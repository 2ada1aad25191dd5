import { mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { execa } from 'execa';
import { expect, test } from 'vitest';
import { nodeNames, waitFor } from '../../lab/index.ts';
import { expandTo, inVolume, mount, sh, sizeOf, unmount } from '../../support/nodes.ts';
import {
  bytesOf,
  claimOf,
  expectDatabaseIn,
  fillOnServer,
  metricOf,
  snapshot,
  snapshotOf,
  snapshotsOf,
  startDatabase,
  trySnapshot,
  withFilesOf,
} from '../../support/snapshots.ts';
import {
  bound,
  damageIn,
  deleteVolume,
  GiB,
  handOver,
  imageOf,
  makeClaim,
  makeClass,
  makeVolume,
  MiB,
  namesIn,
  ownServer,
} from '../../support/storage.ts';
import { agentOn, loopnas, metricsOf } from '../../support/workloads.ts';

const json = async (...words) => JSON.parse((await loopnas([...words, '-o', 'json'])).stdout);

test.concurrent(
  'a rollback refuses a volume that a node has, keeps its size and what it replaces, and ls and the metrics show the snapshots',
  async () => {
    const node = 'node1';
    const storageClass = await makeClass();
    const volume = await makeVolume(storageClass);
    const path = await mount(node, volume);
    await sh(node, 'echo old > "$1/file"', path);
    const copy = await snapshot(volume, 'good');
    await sh(node, 'echo new > "$1/file"', path);
    expect(await expandTo(node, path, 2 * GiB)).toEqual({ status: 'Success' });
    expect((await trySnapshot('create', volume, 'good')).stderr).toContain(
      'has a snapshot called good already',
    );
    expect((await trySnapshot('rollback', volume, 'good')).stderr).toContain(
      `in use by ${node}: stop its pods`,
    );

    const scrape = await waitFor('the metrics', async () => {
      const text = await metricsOf(await agentOn(node));
      return metricOf(text, 'volume_snapshots', volume) === 1 && text;
    });
    expect(Math.abs(metricOf(scrape, 'volume_snapshot_bytes', volume) - bytesOf(copy))).toBeLessThan(MiB);
    expect(metricOf(scrape, 'volume_snapshot_age_seconds', volume)).toBeGreaterThan(0);
    expect((await loopnas(['ls', storageClass.name])).stdout).toMatch(
      / 1 \(.*iB, newest \d+[sm]\)[^]*Snapshots: 1, which use/,
    );
    await unmount(node, path);

    const { stdout } = await trySnapshot('rollback', volume, 'good');
    const kept = snapshotOf(volume, /before-rollback-\d{8}-\d{6}$/.exec(stdout)[0]);
    expect(await withFilesOf(kept, ['file'], (folder) => readFileSync(`${folder}/file`, 'utf8'))).toBe(
      'new\n',
    );
    const again = await mount(node, volume);
    expect(await sh(node, 'cat "$1/file"', again)).toBe('old');
    expect((await sizeOf(node, again)).bytes).toBeGreaterThan(1.9 * GiB);
    await unmount(node, again);
    expect(namesIn(volume.dir)).toEqual(['disk-1.img', 'volume.json']);
    expect(await damageIn(volume)).toBe('');

    await deleteVolume(volume);
    expect(await json('snapshot', 'ls', storageClass.name, claimOf(volume))).toMatchObject([
      { name: 'good', origin: 'manual', sizeBytes: GiB },
      { name: kept.name, origin: 'rollback', sizeBytes: 2 * GiB },
    ]);
    for (const name of snapshotsOf(volume))
      await loopnas(['snapshot', 'rm', storageClass.name, volume.pv.metadata.name, name]);
    expect(namesIn(storageClass.dir)).toEqual([]);
  },
);

test.concurrent.for(nodeNames)(
  'a server that can clone blocks spends no space on a snapshot from %s',
  { tags: ['long'] },
  async (node, context) => {
    const server = await ownServer(context, {
      sizeMiB: 1024,
      btrfs: true,
      share: { 'vfs objects': 'btrfs' },
    });
    const volume = await makeVolume(await makeClass({}, { server }));
    await fillOnServer(volume, 200);
    const path = await mount(node, volume);
    const database = startDatabase(node, path);
    await database.advance();
    const commits = database.acknowledged;
    const copy = await snapshot(volume);
    await execa('sync', ['-f', copy.dir]);
    const { stdout } = await execa('btrfs', ['filesystem', 'du', '--raw', imageOf(copy)], { lines: true });
    const [, , shared] = stdout.at(-1).trim().split(/\s+/).map(Number);
    expect(shared).toBeGreaterThanOrEqual(200 * MiB);
    await expectDatabaseIn(copy, commits);
    expect(await database.stop()).toBe('');
    await unmount(node, path);
  },
);

test.concurrent(
  'under onExisting: restore, snapshots that were copied to another server bring a volume back',
  async (context) => {
    const [lost, fresh] = [await ownServer(context), await ownServer(context)];
    const offsite = mkdtempSync(`${tmpdir()}/loopnas-offsite-`);
    context.onTestFinished(() => rmSync(offsite, { recursive: true }));

    const subDir = '${pvc.metadata.namespace}/${pvc.metadata.name}';
    const original = await makeClass({ subDir }, { server: lost });
    const volume = await makeVolume(original);
    const path = await mount('node2', volume);
    const database = startDatabase('node2', path);
    await database.advance();
    const commits = database.acknowledged;
    await snapshot(volume, 'offsite');
    await execa('rsync', ['-aS', '--exclude=/default/claim-*', `${original.dir}/`, offsite]);
    await database.stop();
    await unmount('node2', path);
    await deleteVolume(volume);
    rmSync(original.dir, { recursive: true });
    expect(namesIn(`${offsite}/default`)).toEqual(['.loopnas-snapshots']);

    const rebuilt = await makeClass({ subDir, onExisting: 'restore' }, { server: fresh });
    await execa('rsync', ['-aS', `${offsite}/`, rebuilt.dir]);
    handOver(rebuilt.dir);
    expect((await loopnas(['restore', rebuilt.name])).stderr).toContain('has left only snapshots');
    const restored = await bound(await makeClaim(rebuilt, '16Mi', {}, volume.claim.metadata.name), rebuilt);
    await expectDatabaseIn(restored, commits);
    expect(await inVolume('node1', restored, 'sqlite3 db "pragma integrity_check"')).toBe('ok');
  },
);
