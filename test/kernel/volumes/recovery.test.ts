import { once } from 'node:events';
import { cpSync, readFileSync, writeFileSync } from 'node:fs';
import { relative } from 'node:path';
import { execa } from 'execa';
import { expect, test } from 'vitest';
import { exec } from '../../lab/index.ts';
import { inVolume, mount, noTracesOf, pairs, sh, tryMount, unmount } from '../../support/nodes.ts';
import {
  damageIn,
  handOver,
  imageOf,
  login,
  makeClass,
  makeVolume,
  MiB,
  namesIn,
  ownServer,
  unique,
} from '../../support/storage.ts';
import { loopnas, theController } from '../../support/workloads.ts';

/** What a NAS's snapshot of a mounted volume holds: an open journal, and its holder's marker. */
async function snapshotWhileMounted(storageClass, settings = {}) {
  const volume = await makeVolume(storageClass, '16Mi', { accessModes: ['ReadWriteOnce', 'ReadOnlyMany'] });
  const path = await mount('node1', volume);
  await sh('node1', 'echo synced > "$1/file"; sync "$1/file" "$1"', path);
  const dir = `${storageClass.dir}/snapshot`;
  await execa('cp', ['-a', '--sparse=always', volume.dir, dir]);
  await unmount('node1', path);
  return { dir, options: { ...volume.options, subDir: 'snapshot', ...settings } };
}

test.concurrent.for(['ext4', 'xfs'])(
  'a copy of a mounted %s image is recovered, even for a reader',
  { tags: ['long'] },
  async (fsType) => {
    const copy = await snapshotWhileMounted(await makeClass({ fsType }));
    expect(await inVolume('node2', copy, 'ls -A; cat file', { readOnly: true })).toBe('file\nsynced');
    expect(namesIn(copy.dir)).toEqual(['disk-1.img', 'volume.json']);
  },
);

test.concurrent.for([
  ['oplocks but no leases', { global: { 'smb2 leases': 'no' } }],
  ['neither leases nor oplocks', { global: { 'smb2 leases': 'no' }, share: { oplocks: 'no' } }],
  ['no strict locking', { share: { 'strict locking': 'no' } }],
])(
  'a server with %s keeps a second node out, and lets a dead holder be replaced',
  { tags: ['long'] },
  async ([, options], context) => {
    const copy = await snapshotWhileMounted(
      await makeClass({}, { server: await ownServer(context, options) }),
    );
    const path = await mount('node2', copy);
    expect((await tryMount('node1', copy)).message).toContain('in use by node2');
    expect(await sh('node2', 'cat "$1/file"', path)).toBe('synced');
    await unmount('node2', path);
    expect(namesIn(copy.dir)).toEqual(['disk-1.img', 'volume.json']);
  },
);

test.concurrent.for(pairs)(
  'while $holder has an image open but has lost its lock, $other neither takes it nor renames it',
  { tags: ['long'] },
  async ({ holder, other }, context) => {
    const server = await ownServer(context);
    const volume = await makeVolume(await makeClass({}, { server }), '16Mi');
    // What a kernel leaves when it reopens the image after a reconnect, and its lock does not reach the server.
    writeFileSync(`${volume.dir}/hold-0-write-0123456789abcdef-${holder}.lock`, '');
    handOver(volume.dir);
    const before = namesIn(volume.dir);
    const plain = `/mnt/${unique('plain')}`;
    const options = `username=${login.username},password=${login.password}`;
    await sh(holder, 'mkdir "$2"; mount -t cifs "$1" "$2" -o "$3"', server.source, plain, options);
    const image = `${plain}/${relative(server.shareDir, imageOf(volume))}`;
    const opener = exec(holder, ['sh', '-c', 'exec 3<>"$1"; echo open; cat', 'sh', image]);
    await once(opener.stdout, 'data');

    expect((await tryMount(other, volume)).message).toContain(`in use by ${holder}`);
    expect(namesIn(volume.dir)).toEqual(before);

    opener.stdin.end();
    await opener;
    await sh(holder, 'umount "$1"', plain);
  },
);

test.concurrent('damage that needs a person stops the mount with a command that works', async () => {
  const storageClass = await makeClass();
  const volume = await makeVolume(storageClass, '16Mi');
  await inVolume('node1', volume, 'echo precious > file; echo orphan > other');
  await execa('debugfs', ['-w', '-f-', imageOf(volume)], { input: 'unlink other\nssv state 2\n' });

  const { message } = await tryMount('node1', volume);
  expect(message).toContain('is damaged and was not mounted');
  await noTracesOf('node1', storageClass, volume);
  const check = await loopnas(['fsck', storageClass.name, volume.options.subDir, '-o', 'json']);
  expect([check.exitCode, JSON.parse(check.stdout).state]).toEqual([2, 'damaged']);

  // cluster/healing/stopped.test.ts runs the whole line, with its kubectl.
  const command = /kubectl .* -- (loopnas .*) \(found/.exec(message)[1];
  const { stdout } = await (await theController()).exec(['sh', '-ec', command]);
  expect(stdout).toContain('repaired');
  expect(await damageIn(volume)).toBe('');
  const path = await mount('node2', volume);
  expect(await sh('node2', 'cat "$1/file" "$1"/lost+found/*', path)).toBe('precious\norphan');
  expect((await loopnas(['fsck', storageClass.name, volume.options.subDir])).stderr).toContain(
    'in use by node2',
  );
  await unmount('node2', path);
});

test.concurrent(
  'an image with no filesystem, or a folder with two images, is left exactly as it is',
  async () => {
    const volume = await makeVolume(await makeClass(), '16Mi');
    const noise = Buffer.alloc(16 * MiB, 7);
    writeFileSync(imageOf(volume), noise);
    expect((await tryMount('node1', volume)).message).toContain('never formats');
    expect(readFileSync(imageOf(volume)).equals(noise)).toBe(true);
    cpSync(imageOf(volume), `${volume.dir}/disk-3.img`);
    handOver(volume.dir);
    expect((await tryMount('node1', volume)).message).toContain('several images');
    expect(namesIn(volume.dir)).toEqual(['disk-0.img', 'disk-3.img', 'volume.json']);
  },
);
