import { mkdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { nodeNames } from '../../lab/index.ts';
import { eventOf } from '../../support/api.ts';
import { inVolume, mount, noTracesOf, sh, unmount } from '../../support/nodes.ts';
import { deleteVolume, handOver, makeClass, makeVolume, namesIn } from '../../support/storage.ts';
import { loopnas } from '../../support/workloads.ts';

const directoryClass = (parameters = {}, fields = {}) =>
  makeClass({ volumeType: 'directory', ...parameters }, fields);
const visibleIn = (dir) => namesIn(dir).filter((name) => !name.startsWith('.'));

test.concurrent.for(nodeNames)(
  'on %s each fsGroup and option list gets its own mount, and nothing is chowned',
  async (node) => {
    const storageClass = await directoryClass({}, { mountOptions: ['mfsymlinks'] });
    const volume = await makeVolume(storageClass);
    expect(await inVolume(node, volume, 'ls -A; echo hi > file; ln -s file link; cat link')).toBe('hi');
    // Made on the server: a node closes its files there late, which changes their ctime.
    writeFileSync(`${volume.dir}/untouched`, '');
    handOver(volume.dir);
    const before = statSync(`${volume.dir}/untouched`);
    const owned = { options: { ...volume.options, mountOptions: 'uid=5,gid=6,file_mode=640' } };
    const paths = await Promise.all([
      mount(node, volume, { fsGroup: 2001 }),
      mount(node, volume, { fsGroup: 2002, readOnly: true }),
      mount(node, owned),
    ]);
    expect(await sh(node, 'for path; do stat -c %u:%g:%a "$path/file"; done', ...paths)).toBe(
      '0:2001:775\n0:2002:775\n5:6:640',
    );
    await expect(sh(node, 'touch "$1/new"', paths[1])).rejects.toThrow('Read-only');
    expect(statSync(`${volume.dir}/untouched`).ctimeMs).toBe(before.ctimeMs);
    for (const path of paths) await unmount(node, path);
    await noTracesOf(node, storageClass);
    await deleteVolume(volume);
    expect(visibleIn(storageClass.dir)).toEqual([]);
  },
);

test.concurrent('a folder that two volumes share goes with the last of them', async () => {
  const storageClass = await directoryClass({ subDir: '${pvc.metadata.namespace}' });
  const [first, second] = [await makeVolume(storageClass), await makeVolume(storageClass)];
  await inVolume('node1', first, 'mkdir -p a/b; echo hi > a/b/file');
  await deleteVolume(first);
  expect(readFileSync(`${second.dir}/a/b/file`, 'utf8')).toBe('hi\n');
  await deleteVolume(second);
  expect(visibleIn(storageClass.dir)).toEqual([]);
});

test.concurrent(
  'a folder that was there before, or that holds an image volume, is never deleted',
  async () => {
    const before = await directoryClass({ subDir: 'photos' });
    mkdirSync(`${before.dir}/photos`, { recursive: true });
    writeFileSync(`${before.dir}/photos/cat.jpg`, 'cat');
    handOver(before.dir);
    const adopted = await makeVolume(before);
    expect(await inVolume('node2', adopted, 'cat cat.jpg')).toBe('cat');
    await deleteVolume(adopted);
    await eventOf(adopted.pv, /StorageKept: .*did not make it/);
    expect(namesIn(adopted.dir)).toEqual(['cat.jpg']);

    const outerClass = await directoryClass({ subDir: 'team' });
    const outer = await makeVolume(outerClass);
    await makeVolume(await makeClass({ source: outerClass.source, subDir: 'team/db' }), '16Mi');
    await deleteVolume(outer);
    expect(namesIn(`${outer.dir}/db`)).toContain('volume.json');
  },
);

test.concurrent('a directory is archived, and restore finds it', async () => {
  const storageClass = await directoryClass({ subDir: 'media', onDelete: 'archive' });
  const volume = await makeVolume(storageClass, '1Gi', { accessModes: ['ReadWriteMany'] });
  await inVolume('node1', volume, 'echo hi > file');
  await deleteVolume(volume);
  expect(visibleIn(storageClass.dir)).toEqual(['archived-media']);
  const [pv] = JSON.parse(
    (await loopnas(['restore', storageClass.name, '--archived', '-o', 'json'])).stdout,
  ).items;
  expect(pv.spec.accessModes).toEqual(['ReadWriteMany']);
  expect(await inVolume('node2', pv.spec.flexVolume, 'cat file')).toBe('hi');
});
