import { expect, test } from 'vitest';
import { directoryAccess, storageAccess } from '../../../src/share/access.ts';
import { optionRules } from '../../../src/share/option-table.ts';
import { describeDropped, parseMountOptions } from '../../../src/share/options.ts';
import { parseSource } from '../../../src/share/source.ts';
import { fc } from '../seeded.ts';

const source = parseSource('//nas/vols');

test('each option goes to its layer', () => {
  const list = [
    'vers=3.0',
    'seal',
    'noatime',
    'discard',
    'uid=1001',
    'dir_mode=750',
    'file_mode=0777',
    'mfsymlinks',
    'nobrl',
    'dom=HOME',
  ];
  expect(parseMountOptions(list, 'image')).toMatchObject({
    connection: [
      ['vers', '3.0'],
      ['seal', true],
    ],
    share: [],
    filesystem: [['discard', true]],
    attributes: ['noatime'],
    root: { uid: 1001, mode: 0o750 },
    account: { domain: 'HOME' },
  });
});

test('an SELinux context keeps its commas', () => {
  const options = parseMountOptions(
    ['context="system_u:object_r:container_file_t:s0:c1,c2",noatime'],
    'image',
  );
  expect(options.filesystem).toEqual([['context', 'system_u:object_r:container_file_t:s0:c1,c2']]);
  expect(parseMountOptions([options.text], 'image')).toEqual(options);
});

test.for([
  ['credentials=/root/file', 'reads a file on the node'],
  ['bind', 'decides what is mounted'],
  ['dev', 'device files'],
  ['nolock', 'an NFS option'],
  ['nfsvers=4', 'an NFS option'],
  ['proto=tcp', 'an NFS option'],
  ['vers=4.1', 'an NFS option'],
  ['sec=sys', 'an NFS option'],
  ['vers=1.0', 'SMB 2.1'],
  ['nobarrier', 'lose writes'],
  ['ip=192.0.2.9', 'source alone'],
  ['noatmie', 'Did you mean "noatime"?'],
  ['uid=kim', 'numeric id'],
  ['errors=panic', 'remount-ro'],
  ['seal=yes', 'takes no value'],
])('%s is refused on an image, by name and with the reason', ([option, reason]) => {
  expect(() => parseMountOptions([option], 'image')).toThrow(option.split('=')[0]);
  expect(() => parseMountOptions([option], 'image')).toThrow(reason);
});

test('a directory takes soft and cache=loose, but no filesystem option', () => {
  expect(parseMountOptions(['soft,cache=loose'], 'directory').share).toHaveLength(2);
  expect(() => parseMountOptions(['discard'], 'directory')).toThrow('image volumes only');
});

test.for([
  'password=a,S3cr3t',
  'vers=3.0, PASS = S3cr3t',
  'password2=S3cr3t',
  'user=kim%S3cr3t',
  'pasword=S3cr3t',
  'password=,S3cr3t',
])('%j is refused and not shown', (text) => {
  expect(() => parseMountOptions([text], 'image')).toThrow(
    expect.objectContaining({ message: expect.not.stringContaining('S3cr3t') }),
  );
});

test("an fstab's habits pass, and the later of two opposites wins over the default too", () => {
  const options = parseMountOptions(
    ['user,_netdev,x-systemd.automount,comment=x,direct,soft,hard'],
    'directory',
  );
  const names = directoryAccess(source, undefined, options, undefined).parameters.map(([name]) => name);
  expect(names.slice(-3)).toEqual(['cache', 'soft', 'hard']);
});

test('lists past the limits are refused', () => {
  expect(() => parseMountOptions(Array(65).fill('seal'), 'image')).toThrow('limit is 64');
  expect(() => parseMountOptions(['x'.repeat(5000)], 'image')).toThrow('at most 4096');
});

const flags = [...optionRules].filter(([, rule]) => !rule.value && !rule.image.refused).map(([name]) => name);
const accepted = fc.array(
  fc.constantFrom(
    ...flags,
    'vers=3.1.1',
    'sec=ntlm',
    'uid=007',
    'dir_mode=775',
    'cache=none',
    'cache=loose',
    'retrans=3',
    'actimeo=30',
    'port=4455',
  ),
  { maxLength: 12 },
);

test('entries, commas, spaces and letter case make no difference, and the usual spelling reads back', () => {
  fc.assert(
    fc.property(accepted, (list) => {
      const options = parseMountOptions(list, 'image');
      expect(
        parseMountOptions([` ${list.join(' ,, ').toUpperCase().replaceAll('=', ' = ')}\n`], 'image'),
      ).toEqual(options);
      expect({ ...parseMountOptions([options.text], 'image'), dropped: options.dropped }).toEqual(options);
    }),
  );
});

test('no accepted list undoes what an image needs of its share mount', () => {
  fc.assert(
    fc.property(accepted, (list) => {
      const parameters = Object.fromEntries(
        storageAccess(source, undefined, parseMountOptions(list, 'image')).parameters,
      );
      expect(parameters).toMatchObject({
        hard: true,
        cache: 'loose',
        actimeo: '0',
        noserverino: true,
        nostrictsync: true,
      });
      expect(
        Object.keys(parameters).filter((name) =>
          /^(soft|nobrl|serverino|strictsync|mfsymlinks|nolease)$/.test(name),
        ),
      ).toEqual([]);
    }),
  );
});

test('fsGroup gives a directory its group, unless an option does', () => {
  const parametersOf = (list, fsGroup) =>
    Object.fromEntries(
      directoryAccess(source, undefined, parseMountOptions(list, 'directory'), fsGroup).parameters,
    );
  expect(parametersOf([], undefined)).toMatchObject({ dir_mode: '0777', file_mode: '0777' });
  expect(parametersOf([], 2000)).toMatchObject({ gid: '2000', dir_mode: '0775' });
  expect(parametersOf(['dir_mode=0755,file_mode=0644'], 2000)).toMatchObject({
    dir_mode: '0775',
    file_mode: '0664',
  });
  expect(parametersOf(['gid=2000,dir_mode=0700,file_mode=0700'], 2000)).toMatchObject({
    dir_mode: '0770',
    file_mode: '0770',
  });
  expect(parametersOf(['dir_mode=0755'], undefined)).toMatchObject({ dir_mode: '0755' });
  expect(parametersOf(['gid=5,dir_mode=0700'], 2000)).toMatchObject({ gid: '5', dir_mode: '0700' });
});

test("an image's share gets no wsize that would split a write", () => {
  const wsizeFor = (option) =>
    new Map(storageAccess(source, undefined, parseMountOptions([option], 'image')).parameters).get('wsize');
  expect(['wsize=65535', 'wsize=65536'].map(wsizeFor)).toEqual([undefined, '65536']);
});

test("a tuning guide's options are dropped from an image, named in one sentence, and kept from its PV if they would harm it", () => {
  const options = parseMountOptions(['cache=loose,soft,nolease,nounix,actimeo=30,noatime,_netdev'], 'image');
  expect(describeDropped(options)).toMatch(
    /cache=loose \(.*stale data\); soft \(.*\); nolease \(.*\); nounix, actimeo=30 \([^;]*$/,
  );
  expect(options.text).toBe('nounix,actimeo=30,noatime,_netdev');
  expect(describeDropped(parseMountOptions(['soft,nounix'], 'directory'))).toBeUndefined();
});

test('of two opposites the last wins, also over a refusal', () => {
  const pairs = [
    ['ro', 'rw'],
    ['noexec', 'exec'],
    ['nosuid', 'suid'],
    ['noatime', 'atime'],
    ['sync', 'async'],
    ['vers=2.1', 'vers=3.0'],
  ];
  fc.assert(
    fc.property(fc.constantFrom(...pairs), fc.boolean(), accepted, (pair, isReversed, before) => {
      const [first, last] = isReversed ? pair.toReversed() : pair;
      expect(parseMountOptions([...before, first, last], 'image')).toEqual(
        parseMountOptions([...before, last], 'image'),
      );
    }),
  );
  expect(parseMountOptions(['ro,rw'], 'image').attributes).toEqual([]);
  expect(parseMountOptions(['vers=1.0,dev,vers=3.0,nodev'], 'image').text).toBe('vers=3.0,nodev');
});

test("a directory's share gets the options of newer kernels", () => {
  const list = [
    'retrans=2',
    'reparse=nfs',
    'symlink=native',
    'max_cached_dirs=32',
    'nonativesocket',
    'upcall_target=mount',
  ];
  const { parameters } = directoryAccess(source, undefined, parseMountOptions(list, 'directory'), undefined);
  expect(parameters.map(([name, value]) => (value === true ? name : `${name}=${value}`))).toEqual(
    expect.arrayContaining(list),
  );
});

test("with noperm anyone can write to an image's root, as to a plain mount", () => {
  expect(parseMountOptions(['uid=www-data,dir_mode=0755,noperm'], 'image').root).toEqual({ uid: 33 });
  expect(parseMountOptions(['dir_mode=0755,noperm,perm'], 'image').root).toEqual({ mode: 0o755 });
});

test.for([
  ['guest', {}, undefined, undefined],
  ['guest,password=', { username: '', password: '' }, undefined, undefined],
  ['sec=none', { username: 'dummy', password: 'dummy' }, undefined, undefined],
  ['guest', { username: 'dummy', password: 'dummy' }, 'dummy', true],
  ['guest,noguest', { username: 'kim', password: 'x' }, 'kim', undefined],
])('%s beside the Secret %j', ([text, values, username, mayBeGuest]) => {
  const access = storageAccess(source, { label: 'it', values }, parseMountOptions([text], 'image'));
  expect([access.credentials.username, access.mayBeGuest]).toEqual([username, mayBeGuest]);
  expect(access.parameters.flat()).not.toContain('guest');
});
