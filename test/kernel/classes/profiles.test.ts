// @module-tag long
// One story for each imitation of a NAS. The takeovers share one cut, so each step waits for all.
import { readFileSync } from 'node:fs';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { parseAllDocuments } from 'yaml';
import { cut, heal, nodeAddresses, profiles, startServer } from '../../lab/index.ts';
import { loopnasElsewhere } from '../../support/beside.ts';
import { doctor } from '../../support/doctor.ts';
import { unmount, unmountEventually } from '../../support/nodes.ts';
import { snapshot } from '../../support/snapshots.ts';
import { damageIn, deleteVolume, makeClass, makeVolume, namesIn, unique } from '../../support/storage.ts';
import { holdAndWrite, takeOver } from '../../support/takeover.ts';
import { loopnas } from '../../support/workloads.ts';

const warnings = {
  synology: [
    /^sparse files: .*Do not reserve disk space/,
    /^locks: .*for hours.*Enable SMB2 lease/,
    /^recycle bin: .*#recycle.*Enable Recycle Bin/,
  ],
  qnap: [/^sparse files: /, /^recycle bin: .*@Recycle.*Enable Network Recycle Bin/],
  truenas: [],
  unraid: [],
  openmediavault: [/^hole punching: .*Store DOS attributes/],
  'current-samba': [],
};
const names = Object.keys(profiles);
const stories = {};

beforeAll(async () => {
  for (const name of names)
    stories[name] = { server: await startServer({ name: unique('nas'), ...profiles[name] }) };
});

afterAll(async () => {
  await heal('node1');
  for (const { server } of Object.values(stories)) await server.remove();
});

test('the current Samba is newer than the one of the other tests', () => {
  const { logFile } = stories['current-samba'].server;
  expect(Number(/smbd version 4\.(\d+)/.exec(readFileSync(logFile, 'utf8'))[1])).toBeGreaterThan(21);
});

describe('doctor', () => {
  test.concurrent.for(names)('%s', async (name) => {
    const node = names.indexOf(name) % 2 ? 'node1' : 'node2';
    expect((await doctor(stories[name].server.source, { node })).bad).toEqual(
      warnings[name].map((pattern) => expect.stringMatching(pattern)),
    );
  });
});

describe('create, mount and write', () => {
  test.concurrent.for(names)('%s', async (name) => {
    const story = stories[name];
    story.storageClass = await makeClass(
      { subDir: '${pvc.metadata.namespace}/${pv.metadata.name}' },
      { server: story.server },
    );
    Object.assign(story, await holdAndWrite('node1', await makeVolume(story.storageClass, '64Mi')));
    expect(story.writer.acknowledged).toBeGreaterThan(0);
  });
});

describe('take over', () => {
  beforeAll(async () => {
    await cut('node1');
    // With neither leases nor keepalive the lock would stay for hours, so its session is closed by hand.
    await stories.synology.server.reset(nodeAddresses('node1').address);
    await Promise.allSettled(
      Object.values(stories).map(async (story) => (story.next = await takeOver('node2', story))),
    );
    await heal('node1');
  });

  test.concurrent.for(names)('%s', async (name) => {
    const { writer, next, path } = stories[name];
    expect(next, 'the takeover').toBeDefined();
    expect(await writer.ended).toMatch(/Input\/output error|Read-only file system/);
    expect(next.found).toBeGreaterThanOrEqual(writer.acknowledged);
    await unmountEventually('node1', path);
  });
});

describe('snapshot, delete, ls and restore', () => {
  test.concurrent.for(names)('%s', async (name) => {
    const { server, storageClass, volume, next } = stories[name];
    expect(await damageIn(await snapshot(volume))).toBe('');
    await unmount('node2', next.path);
    const gone = await makeVolume(storageClass, '16Mi');
    await deleteVolume(gone);
    expect(namesIn(`${storageClass.dir}/default`)).toEqual(['.loopnas-snapshots', volume.pv.metadata.name]);

    const run = names.indexOf(name) % 3 ? loopnasElsewhere : loopnas;
    const ask = async (...words) => (await run([...words, server.source, '--secret=loopnas'])).stdout;
    expect(JSON.parse(await ask('ls', '-o', 'json')).volumes).toMatchObject([
      { pvName: volume.pv.metadata.name, holders: [], snapshots: { count: 1 } },
    ]);
    expect(parseAllDocuments(await ask('restore')).map((each) => each.toJS().metadata.name)).toEqual([
      volume.pv.metadata.name,
      volume.claim.metadata.name,
    ]);
  });
});
