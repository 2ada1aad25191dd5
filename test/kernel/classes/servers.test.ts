// @module-tag long
// Settings of real servers that hide, keep, move or refuse files.
import { execFileSync } from 'node:child_process';
import { cpSync, existsSync, mkdirSync, readdirSync, renameSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { nodeNames, recycleInto, samba } from '../../lab/index.ts';
import { eventOf, gone, remove } from '../../support/api.ts';
import { doctor } from '../../support/doctor.ts';
import { inVolume, tryMount } from '../../support/nodes.ts';
import { snapshot, trySnapshot } from '../../support/snapshots.ts';
import {
  bound,
  deleteVolume,
  handOver,
  login,
  makeClaim,
  makeClass,
  makeSecret,
  makeVolume,
  namesIn,
  ownServer,
  usingSecret,
} from '../../support/storage.ts';
import { loopnas } from '../../support/workloads.ts';

const byClaim = { subDir: '${pvc.metadata.namespace}/${pvc.metadata.name}' };
const directory = { volumeType: 'directory' };
/** A claim that stayed would be tried for ever. */
async function refusalOf(storageClass, cause) {
  const claim = await makeClaim(storageClass, '16Mi');
  const event = await eventOf(claim, cause);
  await remove(claim).then(() => gone(claim));
  return event;
}
const filesBelow = (dir) => readdirSync(dir, { recursive: true });

test.concurrent(
  'what lies in a recycle bin or a snapshot folder of any name is no volume, and doctor finds the bin',
  async (context) => {
    const share = { 'vfs objects': 'recycle', ...recycleInto('attic/%U') };
    const server = await ownServer(context, { share });
    const images = await makeClass({}, { server });
    const folders = await makeClass({ ...directory, source: images.source }, { server });
    const [stays, image, folder] = await Promise.all(
      [images, images, folders].map((storageClass) => makeVolume(storageClass, '16Mi')),
    );
    for (const name of ['@GMT-2030.01.31-03.00.00', 'Snapshots/monday'])
      cpSync(image.dir, `${server.shareDir}/${name}/${images.name}/${image.options.subDir}`, {
        recursive: true,
      });
    handOver(server.shareDir);
    await inVolume('node2', folder, 'echo text > file; rm file');
    await snapshot(stays, 'old');
    await trySnapshot('rm', stays, 'old');
    await Promise.all([image, folder].map(deleteVolume));
    const bin = `${server.shareDir}/attic/${login.username}/${images.name}`;
    expect(namesIn(`${bin}/${image.options.subDir}`)).toEqual(
      expect.arrayContaining(['disk-0.img', 'volume.json']),
    );
    const ls = async () =>
      JSON.parse((await loopnas(['ls', server.source, '--secret=loopnas', '-o', 'json'])).stdout);

    const listing = await ls();
    expect(listing.volumes.map(({ pvName }) => pvName)).toEqual([stays.pv.metadata.name]);
    expect(listing.snapshots.count).toBe(0);
    const { stdout, stderr } = await loopnas(['restore', server.source, '--secret=loopnas']);
    expect(stdout).not.toContain(image.pv.metadata.name);
    expect(stderr).toMatch(/left out attic.*was deleted/);
    expect(await doctor(images.source)).toEqual({
      exitCode: 2,
      bad: [expect.stringMatching(/^recycle bin: .*attic.*vfs objects/)],
    });
    expect(filesBelow(server.shareDir).filter((path) => path.includes('doctor'))).toEqual([]);

    renameSync(`${bin}/${image.options.subDir}`, image.dir);
    expect((await ls()).volumes.map(({ pvName }) => pvName)).toContain(image.pv.metadata.name);
  },
);

test.concurrent.for([
  ['an image', {}],
  ['a directory', directory],
])(
  'files that the server hides do not keep %s from going, nor its name from use',
  async ([, kind], context) => {
    const server = await ownServer(context, { share: { 'veto files': '/.DS_Store/' } });
    const storageClass = await makeClass({ ...byClaim, ...kind }, { server });
    const volume = await makeVolume(storageClass, '16Mi');
    writeFileSync(`${volume.dir}/.DS_Store`, 'icons');
    await deleteVolume(volume);
    await eventOf(volume.pv, /StorageKept: .*the server hides.*delete veto files = yes/);
    expect(filesBelow(storageClass.dir).filter((path) => /\.(img|DS_Store)$/.test(path))).toEqual([
      expect.stringMatching(/\.loopnas-leftover-.*\.DS_Store$/),
    ]);
    await bound(await makeClaim(storageClass, '16Mi', {}, volume.claim.metadata.name), storageClass);
  },
);

test.concurrent(
  "a Mac's or a NAS's own files in an image's folder go with it, and a user's stay",
  async () => {
    const storageClass = await makeClass();
    const [browsed, noted] = await Promise.all([1, 2].map(() => makeVolume(storageClass, '16Mi')));
    mkdirSync(`${browsed.dir}/@eaDir`);
    for (const name of ['.DS_Store', '._volume.json', 'Thumbs.db', '@eaDir/index'])
      writeFileSync(`${browsed.dir}/${name}`, 'litter');
    writeFileSync(`${noted.dir}/notes.txt`, 'mine');
    handOver(storageClass.dir);
    await Promise.all([browsed, noted].map(deleteVolume));
    expect([existsSync(browsed.dir), namesIn(noted.dir)]).toEqual([false, ['notes.txt']]);
  },
);

test.concurrent('a directory goes though its pod made folders and files read-only', async () => {
  const storageClass = await makeClass(directory);
  const volume = await makeVolume(storageClass);
  await inVolume('node2', volume, 'mkdir -p a/b; echo text > a/b/file; chmod -R a-w a');
  const attributes = execFileSync('python3', [
    '-c',
    'import os, sys; print(os.listxattr(sys.argv[1]))',
    `${volume.dir}/a/b`,
  ]);
  expect(String(attributes)).toContain('DOSATTRIB');
  await deleteVolume(volume);
  expect(namesIn(storageClass.dir)).toEqual(['.loopnas-directories']);
});

test.concurrent(
  "a folder that is another user's on the server is named, and goes once that is mended",
  async () => {
    const volume = await makeVolume(await makeClass(directory));
    mkdirSync(`${volume.dir}/roots`, { mode: 0o755 });
    writeFileSync(`${volume.dir}/roots/file`, 'text');
    const deletion = deleteVolume(volume);
    await eventOf(volume.pv, /does not let this user delete \S+\/roots\/file: its owner/);
    handOver(`${samba.shareDir}/${volume.options.source.split('/').at(-1)}`);
    await deletion;
  },
);

test.concurrent('a user whom the server takes for a guest is told so', async (context) => {
  const server = await ownServer(context, {
    global: { 'map to guest': 'Bad User', 'restrict anonymous': 0 },
    share: { 'guest ok': 'yes', 'valid users': '', 'force user': '', 'force group': '' },
  });
  const guest = /does not know the user "mistyped".*guest/;
  for (const node of nodeNames) {
    const { exitCode, bad } = await doctor(server.source, { username: 'mistyped', node });
    expect([exitCode, ...bad]).toEqual([
      1,
      expect.stringMatching(/^login: /),
      expect.stringMatching(/^(write )?access: /),
    ]);
    for (const line of bad) expect(line).toMatch(guest);
  }
  const secret = await makeSecret({ ...login, username: 'mistyped' });
  for (const source of [server.source, `${server.source}/folder`])
    await refusalOf(await makeClass({ ...usingSecret(secret), source }), guest);
});

test.concurrent.for([
  ['names that start with a dot', { 'veto files': '/.loop*/' }, /refuses the name \S+\.loopnas.*veto files/],
  ['images', { 'veto files': '/*.img/' }, /refuses the name \S+disk-0\.img.*veto files/],
  ['new files in listings', { 'hide new files timeout': 60 }, /does not list a new file.*hide new files/],
  ['a second connection', { 'max connections': 1 }, /turns the connection away.*max connections/],
])('a server that refuses %s is named as the cause', async ([, share, cause], context) => {
  const server = await ownServer(context, { share });
  expect(await refusalOf(await makeClass({ source: server.source }), cause)).not.toMatch(/\/proc\/|ENOENT/);
});

test.concurrent('no volume is mounted without its marker, and doctor says why', async (context) => {
  const server = await ownServer(context, { share: { 'veto files': '/*.lock/' } });
  const volume = await makeVolume(await makeClass({}, { server }), '16Mi');
  const cause = /refuses the name \S+\.lock.*veto files/;
  expect((await tryMount('node1', volume)).message).toMatch(cause);
  expect(await doctor(server.source)).toEqual({ exitCode: 1, bad: [expect.stringMatching(cause)] });
});

test.concurrent(
  'on a pool that cannot rename between its disks, volumes come and go whole',
  async (context) => {
    const server = await ownServer(context, { pool: 'category.create=epff,use_ino' });
    const [first, second] = server.branchDirs;
    for (const name of ['default', '.loopnas-directories']) mkdirSync(`${second}/${name}`);
    mkdirSync(`${first}/trial`);
    handOver(server.shareDir);
    expect(() => renameSync(`${server.shareDir}/trial`, `${server.shareDir}/default/trial`)).toThrow('EXDEV');
    for (const kind of [{}, directory]) {
      const storageClass = await makeClass({ ...byClaim, ...kind, source: server.source });
      const volume = await makeVolume(storageClass, '16Mi');
      expect(await inVolume('node1', volume, 'echo text > file; cat file')).toBe('text');
      await deleteVolume(volume);
    }
    expect(filesBelow(server.shareDir).sort()).toEqual([
      '.loopnas-directories',
      '.loopnas-storage',
      'default',
      'trial',
    ]);
  },
);

test.concurrent('doctor notices a pool on which a renamed file loses its locks', async (context) => {
  const server = await ownServer(context, { pool: 'use_ino,inodecalc=path-hash,cache.attr=0' });
  expect((await doctor(server.source, { node: 'node2' })).bad).toContainEqual(
    expect.stringMatching(/^file identity: .*inodecalc/),
  );
});
