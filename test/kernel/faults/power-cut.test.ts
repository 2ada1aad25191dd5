import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { execa } from 'execa';
import { expect, test } from 'vitest';
import { inVolume, mount, unmountEventually } from '../../support/nodes.ts';
import { snapshot, snapshotsOf, trySnapshot, withFilesOf } from '../../support/snapshots.ts';
import { damageIn, makeClass, makeVolume, namesIn, ownServer } from '../../support/storage.ts';
import { startWriter } from '../../support/writer.ts';

async function cutPower(server) {
  await server.cutPower();
  await server.start();
}

test.concurrent.for([
  { synced: 'yes', outcome: 'survive' },
  { synced: 'no', outcome: 'do not survive' },
])('with strict sync = $synced, acknowledged writes $outcome a power cut', async ({ synced }, context) => {
  const server = await ownServer(context, { disk: 'ssd', share: { 'strict sync': synced } });
  const volume = await makeVolume(await makeClass({}, { server }));
  await execa('sync', ['--file-system', volume.dir]);
  const path = await mount('node1', volume);
  const writer = startWriter('node1', path);
  await writer.advance();
  expect(await writer.stop()).toBe('');
  await unmountEventually('node1', path);
  await cutPower(server);
  const bytesOfLog = (folder) => (existsSync(`${folder}/log`) ? readFileSync(`${folder}/log`).length : 0);
  const found = await withFilesOf(volume, [`${writer.name}/log`], bytesOfLog);
  expect(found === writer.acknowledged * 4096).toBe(synced === 'yes');
});

test.concurrent(
  'a volume, a snapshot and a rollback survive a power cut right after them',
  async (context) => {
    const server = await ownServer(context, { disk: 'ssd' });
    const cutAndLoseTheRest = async () => {
      writeFileSync(`${server.shareDir}/unsynced`, 'x');
      await cutPower(server);
      expect(namesIn(server.shareDir)).not.toContain('unsynced');
    };
    const volume = await makeVolume(await makeClass({}, { server }));
    await cutAndLoseTheRest();
    expect(namesIn(volume.dir)).toEqual(['disk-0.img', 'volume.json']);

    await inVolume('node1', volume, 'echo old > file');
    const copy = await snapshot(volume);
    await cutAndLoseTheRest();
    expect(snapshotsOf(volume)).toEqual([copy.name]);
    expect(await damageIn(copy)).toBe('');

    await inVolume('node1', volume, 'echo new > file');
    expect(await trySnapshot('rollback', volume, copy.name)).toMatchObject({ exitCode: 0 });
    await cutAndLoseTheRest();
    expect(namesIn(volume.dir).filter((name) => name.endsWith('.img'))).toEqual(['disk-1.img']);
    expect(await withFilesOf(volume, ['file'], (folder) => readFileSync(`${folder}/file`, 'utf8'))).toBe(
      'old\n',
    );
  },
);
