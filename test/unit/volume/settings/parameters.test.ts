import { expect, test } from 'vitest';
import { folderSafeName, formatVolumeId, parseVolumeId } from '../../../../src/csi/volume-id.ts';
import { parseMountCall } from '../../../../src/flex/mount-call.ts';
import { formatLocation, parseLocation } from '../../../../src/volume/settings/location.ts';
import { parseClass } from '../../../../src/volume/settings/parameters.ts';
import { planVolume } from '../../../../src/volume/plan.ts';
import { parseRecord } from '../../../../src/volume/format/record.ts';
import { fc } from '../../seeded.ts';
import { parseKeepDeleted } from '../../../../src/volume/settings/policies.ts';

const names = { pvName: 'pvc-1', claim: { namespace: 'apps', name: 'db' } };
const classOf = (parameters, mountOptions = []) =>
  parseClass({ source: '//nas/vols', ...parameters }, mountOptions, names);
const planOf = (parameters, request = {}) =>
  planVolume({
    ...names,
    volumeClass: classOf(parameters),
    sizeBytes: 1,
    accessModes: ['ReadWriteOnce'],
    block: false,
    ...request,
  });

test('a class needs only its source', () => {
  expect(classOf({})).toMatchObject({
    location: { subDir: 'pvc-1', volumeType: 'image', onDelete: 'delete' },
    volumePlugin: 'flex',
    fsType: 'ext4',
    allocation: 'sparse',
    nodeSecret: undefined,
  });
  expect(() => parseClass({}, [], names)).toThrow('parameter source is missing');
});

test('letter case does not matter in names or values', () => {
  expect(parseClass({ Source: '//nas/vols', fstype: 'EXT4', ONDELETE: 'Archive' }, [], names)).toEqual(
    classOf({ fsType: 'ext4', onDelete: 'archive' }),
  );
});

test('templates expand', () => {
  const parsed = classOf({
    subDir: '${pvc.metadata.namespace}/${pvc.metadata.name}-${pv.metadata.name}',
    secretName: '${pvc.name}-smb',
    secretNamespace: '${pvc.namespace}',
  });
  expect(parsed).toMatchObject({
    location: { subDir: 'apps/db-pvc-1' },
    nodeSecret: { namespace: 'apps', name: 'db-smb' },
  });
});

test('the standard CSI keys name a Secret for each side', () => {
  const parsed = classOf({
    'csi.storage.k8s.io/provisioner-secret-name': 'admin',
    'csi.storage.k8s.io/node-stage-secret-name': 'user',
    'csi.storage.k8s.io/fstype': 'xfs',
  });
  expect(parsed).toMatchObject({
    controllerSecret: { name: 'admin', namespace: 'loopnas' },
    nodeSecret: { name: 'user' },
    fsType: 'xfs',
  });
});

test.for([
  [{ soruce: 'x' }, 'unknown parameter "soruce". Did you mean "source"?'],
  [{ fsType: 'btrfs' }, 'parameter fsType is "btrfs": use ext4 or xfs'],
  [{ Source: '//other/vols' }, 'given twice'],
  [{ subDir: '${pvc.labels}' }, 'contains "${pvc.labels}", which is unknown'],
  [{ subDir: '../${pvc.metadata.name}' }, '".."'],
  [{ secretName: '../x' }, 'parameter secretName is "../x"'],
  [{ secretNamespace: 'apps' }, 'secretName is not'],
  [{ volumeType: 'directory', allocation: 'full' }, 'no size to reserve'],
])('%j is refused', ([parameters, message]) => expect(() => classOf(parameters)).toThrow(message));

test('ReadWriteMany on an image says why, and points to directories', () => {
  expect(() => planOf({}, { accessModes: ['ReadWriteMany'] })).toThrow(/two nodes.*volumeType: directory/);
  expect(planOf({ volumeType: 'directory' }, { accessModes: ['ReadWriteMany'] }).fsType).toBeUndefined();
});

test('a record reads back, and a newer format is refused', () => {
  const record = planOf({});
  expect(parseRecord(JSON.stringify({ ...record, later: 1 }), 'it')).toMatchObject({
    pvName: 'pvc-1',
    later: 1,
  });
  expect(() => parseRecord(JSON.stringify({ formatVersion: 3 }), 'it')).toThrow('format version 3');
  expect(() => parseRecord('{', 'it')).toThrow('not JSON');
});

test("a location reads back from a PV's options and from a CSI volume id", () => {
  const parameters = fc.record({
    source: fc.constantFrom('//nas/vols', '//HOME;kim@[fd00::5]:4455/Team Files/k8s'),
    subDir: fc.constantFrom('', 'a/b'),
    volumeType: fc.constantFrom('image', 'directory'),
    onDelete: fc.constantFrom('delete', 'archive', 'retain'),
  });
  fc.assert(
    fc.property(
      parameters,
      fc.subarray(['vers=3.0', 'seal']),
      fc.string({ minLength: 1, maxLength: 128, unit: 'grapheme' }),
      (fields, mountOptions, name) => {
        const pvName = folderSafeName(name);
        const location = { ...parseClass(fields, mountOptions, { pvName }).location, readOnlyMany: 'never' };
        expect(parseLocation(formatLocation(location))).toEqual(location);
        expect(parseVolumeId(formatVolumeId(pvName, location))).toEqual({ pvName, location });
      },
    ),
  );
});

test('broken JSON from the shim is not shown, since it holds the Secret', () => {
  expect(() => parseMountCall('loopnas/smb', '{"kubernetes.io/secret/password":"S3cr3t"')).toThrow(
    /^the options of the mount call are not a JSON object of strings$/,
  );
});

test('a juliohm/cifs volume takes its owner from fsGroup, and its own options win', () => {
  const call = {
    server: 'nas',
    share: '/vols',
    opts: 'sec=ntlm,uid=1000',
    passwdMethod: 'env',
    'kubernetes.io/mounterArgs.FsGroup': '33',
  };
  const { location } = parseMountCall('juliohm/cifs', JSON.stringify(call));
  expect(location).toMatchObject({
    source: { host: 'nas', share: 'vols' },
    volumeType: 'directory',
    subDir: '',
  });
  expect(location.options.text).toBe('dir_mode=0755,file_mode=0755,gid=33,sec=ntlmssp,uid=1000');
});

test.for([
  [{ subDir: '/media' }, { subDir: 'media', volumeType: 'image' }],
  [{ subDir: 'media/' }, { subDir: 'media' }],
  [{ subDir: '/', volumeType: 'directory' }, { subDir: '' }],
  [{ createSubDir: 'false' }, { subDir: '', volumeType: 'directory' }],
  [
    { createSubDir: 'true', 'csi.storage.k8s.io/fstype': 'cifs' },
    { subDir: 'pvc-1', volumeType: 'image' },
  ],
])('the parameters %j give %j, also by way of a volume id', ([parameters, expected]) => {
  const { location } = parseClass({ source: '//nas/vols', ...parameters }, [], { pvName: 'pvc-1' });
  expect(location).toMatchObject(expected);
  expect(parseVolumeId(formatVolumeId('pvc-1', location)).location).toMatchObject(expected);
});

test.for([{ subDir: '/' }, { createSubDir: 'false', volumeType: 'image' }])(
  'an image cannot be the source itself: %j',
  (parameters) => {
    expect(() => parseClass({ source: '//nas/vols', ...parameters }, [], { pvName: 'pvc-1' })).toThrow(
      'set volumeType: directory',
    );
  },
);

test.for([
  ['7d', 168],
  [' 168H ', 168],
  ['1w', 168],
  ['90m', 1.5],
  ['Off', 0],
])('keepDeleted %j is %d hours', ([text, hours]) => expect(parseKeepDeleted(text)).toBe(hours * 3_600_000));

test.for([
  ['7', 'Did you mean 7d?'],
  ['a week', 'write 90s, 15m, 24h, 7d or off'],
  ['999w', 'write at most 3650d'],
])('a class with keepDeleted %j is refused', ([keepDeleted, advice]) => {
  const parse = () => parseClass({ source: '//nas/a', keepDeleted }, [], { pvName: 'pv' });
  expect(parse).toThrow(`parameter keepDeleted is "${keepDeleted}"`);
  expect(parse).toThrow(advice);
});
