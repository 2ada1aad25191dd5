// @module-tag long
import { appendFileSync, symlinkSync } from 'node:fs';
import { expect, test } from 'vitest';
import { nodeNames, samba, waitFor } from '../../lab/index.ts';
import { eventOf, remove } from '../../support/api.ts';
import { inVolume, mount, pairs, sh, tryMount, unmount } from '../../support/nodes.ts';
import {
  login,
  makeClaim,
  makeClass,
  makeVolume,
  namesIn,
  ownServer,
  unique,
} from '../../support/storage.ts';

const folderAt = (source, options = {}) => ({ options: { source, volumeType: 'directory', ...options } });

/** Writes through a mount of `source` on the next node in turn, and returns the file's name. */
let turn = 0;
async function writeThrough(source, settings = {}, options = {}) {
  const name = unique('file');
  await inVolume(nodeNames[turn++ % 2], folderAt(source, options), `echo hello > ${name}`, settings);
  return name;
}

test.concurrent.for([
  '\\\\nas\\loopnas',
  ' smb://NAS/Loopnas/\n',
  'nas/loopnas',
  '//samba.storage.svc.cluster.local/loopnas',
  `//[${samba.addressV6}]/loopnas`,
  `//${samba.addressV6}/loopnas`,
])('%j reaches the share', async (source) => {
  const name = await writeThrough(source);
  expect(namesIn(samba.shareDir)).toContain(name);
});

test.concurrent(
  'names with spaces, $ and accents mount on another port, and missing folders are made',
  async (context) => {
    const server = await ownServer(context, { port: 4455 });
    await server.stop();
    for (const share of ['Team Files', 'backup$', 'Données'])
      appendFileSync(server.configFile, `[${share}]\ncopy = loopnas\n`);
    await server.start();
    const at = `${server.address}:4455`;
    const names = await Promise.all([
      writeThrough(`//${at}/Team Files/k8s/a b`),
      writeThrough(`smb://${at}/Team%20Files/k8s/a%20b`),
      writeThrough(`//${at}/backup$/k8s/a b`),
      writeThrough(
        `//${server.address}/Données`,
        {},
        { mountOptions: ' port=4455 , noatime', subDir: 'k8s/a b' },
      ),
    ]);
    expect(namesIn(`${server.shareDir}/k8s/a b`)).toEqual(names.sort());
  },
);

test.concurrent('awkward passwords and every spelling of a user log in', async (context) => {
  const server = await ownServer(context);
  const passwords = ['a,b', 'pa$$word', `it's "x"`, '50%', 'päss', ' a,,b='];
  for (const [index, password] of passwords.entries()) await server.setUser(`user${index}`, password);
  await server.setUser('kim', 'plain');
  const secrets = [
    ...passwords.map((password, index) => ({ username: `user${index}`, password })),
    { username: 'kim\n', password: 'plain\r\n' },
    { username: '\uFEFFkim', password: '\uFEFFplain\n' },
    ...['HOME\\kim', 'HOME/kim', 'kim@home.example'].map((username) => ({ username, password: 'plain' })),
    { username: 'kim', domain: 'HOME', password: 'plain' },
  ];
  const names = await Promise.all([
    ...secrets.map((secret) => writeThrough(server.source, { secret })),
    writeThrough(`//HOME;kim@${server.address}/loopnas`, { secret: { password: 'plain' } }),
  ]);
  expect(namesIn(server.shareDir)).toEqual(names.sort());
});

const guestOnly = {
  global: { 'map to guest': 'bad user', 'restrict anonymous': 0 },
  share: { 'guest ok': 'yes', 'guest only': 'yes', 'valid users': '' },
};
const only = (protocol) => ({ global: { 'server min protocol': protocol, 'server max protocol': protocol } });

test.concurrent.for([
  ['requires signing', { global: { 'server signing': 'mandatory' } }],
  ['requires encryption', { global: { 'server smb encrypt': 'required' } }],
  ['speaks only SMB 2.1', only('SMB2_10')],
  ['speaks only SMB 3.0', only('SMB3_00')],
  ['speaks only SMB 3.1.1', only('SMB3_11')],
  ['listens on another port', { port: 4455 }],
  ['takes only guests', guestOnly],
  ['has leases off', { global: { 'smb2 leases': 'no' } }],
  ['has leases and oplocks off', { global: { 'smb2 leases': 'no' }, share: { oplocks: 'no' } }],
  ['has strict locking off', { share: { 'strict locking': 'no' } }],
])('an image moves between the nodes on a server that %s', async ([, options], context) => {
  const server = await ownServer(context, options);
  const isGuest = options === guestOnly;
  const storageClass = await makeClass(isGuest ? { secretName: undefined } : {}, {
    server,
    mountOptions: [`port=${server.port}`],
  });
  const volume = await makeVolume(storageClass, '16Mi');
  const settings = isGuest ? { secret: null } : {};
  await inVolume('node1', volume, 'echo hello > file', settings);
  expect(await inVolume('node2', volume, 'cat file', settings)).toBe('hello');
});

test.concurrent('each way to miss a share has its own sentence', async (context) => {
  const server = await ownServer(context, { ...only('SMB3_11'), share: { 'read only': 'yes' } });
  await server.stop();
  appendFileSync(
    server.configFile,
    `[global]\nhost msdfs = yes\n[dfs]\ncopy = loopnas\nmsdfs root = yes\nfollow symlinks = yes\n`,
  );
  symlinkSync('msdfs:nowhere\\share', `${server.shareDir}/link`);
  await server.start();
  for (const node of nodeNames) {
    const messageFor = async (volume, settings?) => (await tryMount(node, volume, settings)).message;
    const messages = await Promise.all([
      messageFor(folderAt(server.source), { secret: { ...login, password: 'wrong' } }),
      messageFor(folderAt(`//${server.address}/nosuch/folder`)),
      messageFor(folderAt('//nosuch/loopnas')),
      messageFor(folderAt(`//${server.address}:4456/loopnas`)),
      messageFor(folderAt(server.source, { subDir: 'new' })),
      messageFor(folderAt(server.source, { mountOptions: 'vers=2.1' })),
      messageFor(folderAt(`//${server.address}/dfs/link`)),
      messageFor(folderAt('//nas/loopnas', { mountOptions: 'sec=krb5,domain=lab.example' })),
    ]);
    const sentences = [
      'refused the login',
      'no share named "nosuch"',
      'unknown to DNS',
      'refuses connections on port 4456',
      'is read-only',
      'no SMB dialect',
      'is a DFS link to //nowhere/share',
      'install the package keyutils',
    ];
    expect(messages).toEqual(sentences.map((sentence) => expect.stringContaining(sentence)));
  }
});

test.concurrent(
  'a server whose locks do nothing is refused, by the controller and by a node',
  async (context) => {
    const server = await ownServer(context);
    const storageClass = await makeClass({}, { server });
    const volume = await makeVolume(storageClass, '16Mi');
    await server.stop();
    appendFileSync(server.configFile, '[loopnas]\nlocking = no\n');
    await server.start();
    for (const node of nodeNames)
      expect((await tryMount(node, volume)).message).toContain('does not enforce file locks');
    const fresh = await makeClass({}, { server });
    const claim = await makeClaim(fresh);
    await eventOf(claim, /does not enforce file locks/);
    await remove(claim);
    await waitFor('an empty folder', () => namesIn(fresh.dir).length === 0);
  },
);

test.concurrent.for(pairs)(
  'on $holder an inline volume gets only what its own credentials open',
  async ({ holder: node }, context) => {
    const server = await ownServer(context);
    const storageClass = await makeClass({}, { server });
    const volume = await makeVolume(storageClass, '16Mi');
    const links = folderAt(storageClass.source, { mountOptions: 'mfsymlinks' });
    const [path, linksPath] = [await mount(node, volume), await mount(node, links)];
    await sh(node, 'ln -s /etc "$1/escape"; ln -s .. "$1/up"', linksPath);
    const messageFor = async (options, settings?) => (await tryMount(node, { options }, settings)).message;

    for (const { options } of [volume, links]) {
      expect(await messageFor(options, { secret: { ...login, password: 'wrong' } })).toContain(
        'refused the login',
      );
      expect(await messageFor(options, { secret: null })).toContain('refused the login');
      expect(await messageFor({ ...options, subDir: '../..' })).toContain('".."');
      expect(await messageFor({ ...options, mountOptions: 'credentials=/etc/shadow' })).toContain(
        'is refused',
      );
      expect(await messageFor({ ...options, mountOptions: 'rootfs' })).toContain('"rootfs" is refused');
      expect(await messageFor({ ...options, mountOptions: 'nosuch' })).toContain('unknown mount option');
    }
    for (const subDir of ['escape', 'escape/ssl', 'up'])
      expect(await messageFor({ ...links.options, subDir })).toMatch(/link/);
    expect(await messageFor({ ...links.options, source: `${storageClass.source}/escape` })).toMatch(/link/);

    // Once the password has changed, the new one works at once, also beside a mount made with the old.
    await server.setUser(login.username, 'changed');
    const again = await mount(node, volume, { secret: { ...login, password: 'changed' } });
    await sh(node, 'echo shared > "$1/file"; grep -q shared "$2/file"', path, again);
    for (const each of [again, path, linksPath]) await unmount(node, each);
    expect(await inVolume(node, volume, 'cat file', { secret: { ...login, password: 'changed' } })).toBe(
      'shared',
    );
  },
);
