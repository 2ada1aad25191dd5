// @module-tag long
// Classes as people have written them for csi-driver-smb.
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { nodeNames } from '../../lab/index.ts';
import { eventOf, eventsOf } from '../../support/api.ts';
import { inVolume, mount, sh, unmount } from '../../support/nodes.ts';
import {
  deleteVolume,
  handOver,
  makeClass,
  makeSecret,
  makeVolume,
  namesIn,
  ownServer,
  usingSecret,
} from '../../support/storage.ts';

const NEWER = [
  'retrans=2',
  'reparse=nfs',
  'symlink=native',
  'upcall_target=mount',
  'max_cached_dirs=32',
  'nonativesocket',
];
const writeAs = (uid, gid) =>
  `setpriv --reuid ${uid} --regid ${gid} --clear-groups sh -c 'mkdir folder; echo one > folder/file; echo two >> folder/file; cat folder/file'`;

test.concurrent(
  "an image keeps loopnas's settings against a tuning guide's, one event says so, and with noperm anyone writes",
  async () => {
    const mountOptions = [
      'cache=none',
      'soft',
      'nolease',
      'nounix',
      'actimeo=30',
      'ro,rw',
      'uid=1001,dir_mode=0755,noperm',
      ...NEWER,
    ];
    const storageClass = await makeClass({ subDir: '/media/' }, { mountOptions });
    const volume = await makeVolume(storageClass, '16Mi');
    expect(volume.options.subDir).toBe('media');
    const event = await eventOf(volume.claim, /^MountOptionsDropped/);
    for (const option of mountOptions.slice(0, 5)) expect(event).toContain(option);
    expect(
      (await eventsOf(volume.claim)).filter(({ reason }) => reason === 'MountOptionsDropped'),
    ).toHaveLength(1);
    const path = await mount('node1', volume);
    const share = await sh('node1', 'grep -F "$1" /proc/mounts', storageClass.name);
    expect(share).toContain(',actimeo=0,');
    expect(share).not.toMatch(/cache=none|nolease/);
    expect(await sh('node1', `cd "$1"; ${writeAs(2000, 2000)}`, path)).toBe('one\ntwo');
    await unmount('node1', path);
  },
);

test.concurrent.for(nodeNames)(
  "a directory on %s gets the newer options that its kernel has, and is writable by a pod's fsGroup",
  async (node) => {
    const storageClass = await makeClass(
      { volumeType: 'directory' },
      { mountOptions: ['dir_mode=0755,file_mode=0644', ...NEWER] },
    );
    const path = await mount(node, await makeVolume(storageClass), { fsGroup: 3000 });
    expect(await sh(node, `cd "$1"; ${writeAs(2000, 3000)}`, path)).toBe('one\ntwo');
    const isNewer = !(await sh(node, 'uname -r')).startsWith('6.1.');
    expect((await sh(node, 'findmnt -no OPTIONS "$1"', path)).includes('retrans=2')).toBe(isNewer);
    await unmount(node, path);
  },
);

test.concurrent.for([
  { subDir: '/', volumeType: 'directory', onDelete: 'archive' },
  { createSubDir: 'false', volumePlugin: 'csi' },
])('with %j a claim gets the source itself, which outlasts it', async (parameters) => {
  const storageClass = await makeClass(parameters);
  mkdirSync(storageClass.dir);
  writeFileSync(`${storageClass.dir}/film`, 'film');
  handOver(storageClass.dir);
  const volume = await makeVolume(storageClass);
  expect(await inVolume('node2', volume, 'cat film; echo new > other')).toBe('film');
  await deleteVolume(volume);
  expect(namesIn(storageClass.dir).filter((name) => !name.startsWith('.loopnas'))).toEqual(['film', 'other']);
  expect(namesIn(`${storageClass.dir}/.loopnas-directories`)).toEqual([]);
  expect(readFileSync(`${storageClass.dir}/film`, 'utf8')).toBe('film');
});

test.concurrent.for([
  ['guest', { username: 'loopnas', password: 'dummy' }],
  ['guest', { username: '' }],
  ['sec=none', { username: 'loopnas', password: 'dummy' }],
])('%s beside the Secret %j logs in as a guest', async ([option, secret], context) => {
  const server = await ownServer(context, {
    global: { 'map to guest': 'bad user', 'restrict anonymous': 0 },
    share: { 'guest ok': 'yes', 'guest only': 'yes', 'valid users': '' },
  });
  const storageClass = await makeClass(usingSecret(await makeSecret(secret)), {
    server,
    mountOptions: [option],
  });
  const volume = await makeVolume(storageClass, '16Mi');
  for (const node of nodeNames) expect(await inVolume(node, volume, 'echo in', { secret })).toBe('in');
  await deleteVolume(volume);
});
