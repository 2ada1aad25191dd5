import { expect, test } from 'vitest';
import { parseFolder } from '../../../src/share/path.ts';
import { formatSource, parseSource, pathIdentity } from '../../../src/share/source.ts';
import { fc } from '../seeded.ts';

const messageOf = (parse) => {
  try {
    return `accepted: ${JSON.stringify(parse())}`;
  } catch (error) {
    expect(error.kind).toBe('invalid');
    return error.message;
  }
};

test.for([
  '//nas/vols',
  '//nas/vols/',
  '\\\\nas\\vols',
  'smb://nas/vols',
  'cifs://nas/vols',
  'SMB://nas/vols',
  'nas/vols',
  '//NAS/Vols',
  ' //nas/vols\n',
  '//nas:445//vols',
])('%j is the share //nas/vols', (text) => expect(pathIdentity(parseSource(text))).toBe('nas:445/vols'));

test.for([
  ['//nas/Team Files/k8s', { share: 'Team Files', folder: 'k8s' }],
  ['smb://nas/Team%20Files/k8s', { share: 'Team Files', folder: 'k8s' }],
  ['//nas/50%20off', { share: '50%20off' }],
  ['smb://nas/100%', { share: '100%' }],
  ['//nas/backup$', { share: 'backup$' }],
  ['//nas/Données', { share: 'Données' }],
  ['//nas/vols/a@b', { host: 'nas', folder: 'a@b' }],
  ['//nas:4455/vols/a@b', { port: 4455, folder: 'a@b' }],
  ['//[fd00::5]/vols', { host: 'fd00::5' }],
  ['//[FD00:0::5]:4455/vols', { host: 'fd00::5', port: 4455 }],
  ['//fd00::5/vols', { host: 'fd00::5', share: 'vols' }],
  ['//samba.storage.svc.cluster.local/vols', { host: 'samba.storage.svc.cluster.local' }],
  ['//HOME;kim@nas/vols', { host: 'nas', domain: 'HOME', username: 'kim' }],
  ['smb://kim@home.example@nas/vols', { host: 'nas', username: 'kim@home.example' }],
])('%j is understood', ([text, parts]) => expect(parseSource(text)).toMatchObject(parts));

test.for([
  ['//nas', 'a server but no share'],
  ['', 'names no server'],
  ['nas:/export/vols', 'looks like an NFS export'],
  ['nfs://nas/export', 'is NFS, not SMB'],
  ['/mnt/vols', 'looks like a local path'],
  ['C:\\vols', 'looks like a local path'],
  ['//nas/vols/../other', '".."'],
  ['smb://nas/vols/%2e%2e/other', '".."'],
  ['smb://nas/vols/a%2fb', 'encoded slash'],
  ['//nas:0/vols', 'port'],
  ['//nas,ip=x/vols', 'no valid server'],
  [`//nas/${'a/'.repeat(200)}`, 'at most 255'],
])('%j is refused', ([text, cause]) => expect(messageOf(() => parseSource(text))).toContain(cause));

test('a password in a source is refused, and never shown', () => {
  const password = fc
    .tuple(fc.stringMatching(/^[a-z@:/%, #?]{0,6}$/), fc.stringMatching(/^[a-z@:/%, #?]{0,6}$/))
    .map(([a, b]) => `${a}S3cr3t${b}`);
  const spelling = fc.constantFrom(
    '//kim:PW@nas/vols',
    'smb://kim:PW@nas/vols',
    '//HOME;kim:PW@nas/vols',
    '//kim%PW@nas/vols',
    '//nas/vols,password=PW',
    'smb://nas/vols?password=PW',
  );
  fc.assert(
    fc.property(spelling, password, (text, secret) => {
      const message = messageOf(() => parseSource(text.replace('PW', () => secret)));
      expect(message).not.toContain('S3cr3t');
      expect(message).not.toContain('accepted');
    }),
  );
});

const name = fc.stringMatching(/^[A-Za-z0-9é$@#%,;= _-]{0,8}x$/);

test('every spelling of an address gives the same source, and its usual spelling reads back', () => {
  const host = fc.oneof(fc.domain(), fc.ipV4(), fc.constant('[fd00::5]'));
  fc.assert(
    fc.property(
      host,
      fc.integer({ min: 1, max: 65535 }),
      fc.array(name, { minLength: 1, maxLength: 4 }),
      (server, port, names) => {
        fc.pre(server.length < 150);
        const source = parseSource(`//${server}:${port}/${names.join('/')}`);
        expect([source.share, source.folder]).toEqual([names[0], names.slice(1).join('/')]);
        expect(parseSource(`\\\\${server.toUpperCase()}:${port}\\${names.join('\\')}\\`)).toEqual(source);
        expect(parseSource(`smb://${server}:${port}/${names.map(encodeURIComponent).join('/')}`)).toEqual(
          source,
        );
        expect(parseSource(formatSource(source))).toEqual(source);
      },
    ),
  );
});

const pathLike = fc
  .array(fc.constantFrom('/', '\\', '..', '.', 'a', ' ', ':', '@', '%2e', '\0', '\n', '*', '[', 'smb:'), {
    maxLength: 12,
  })
  .map((parts) => parts.join(''));

test('any text is a source or a plain refusal', () => {
  fc.assert(
    fc.property(
      fc.oneof(pathLike, fc.string({ unit: 'binary' })),
      (text) => messageOf(() => parseSource(text)).length > 0,
    ),
  );
});

test.for([
  ['../x', '".."'],
  ['a\\..\\..\\x', '".."'],
  ['/etc', 'absolute path'],
  ['a\u0007b', 'control character'],
  ['ab:c', '":"'],
  ['what?', '"?"'],
  ['name./x', 'ends in a dot'],
  ['NUL.txt', 'device name'],
  ['.loopnas-directories', 'reserved'],
  ['a/'.repeat(17), 'limit is 16'],
])('subDir %j is refused', ([text, cause]) =>
  expect(messageOf(() => parseFolder('subDir', text))).toContain(cause),
);

test('an accepted folder stays below its parent', () => {
  fc.assert(
    fc.property(pathLike, (text) => {
      const message = messageOf(() => parseFolder('subDir', text));
      if (message.startsWith('accepted'))
        expect(parseFolder('subDir', text)).not.toMatch(/^\/|\\|(^|\/)\.\.?(\/|$)|[\0\n]/);
    }),
  );
});
