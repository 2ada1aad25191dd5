// Each way in which Kubernetes and its tools make a claim of an old name again.
import { expect, test } from 'vitest';
import { waitFor } from '../../lab/index.ts';
import { eventOf, gone, patch, until } from '../../support/api.ts';
import { csiOf } from '../../support/csi.ts';
import {
  claimWith,
  fromSnapshot,
  loseCluster,
  nameIn,
  succeeds,
  trashOf,
  volumeWith,
  withdraw,
} from '../../support/lives.ts';
import { inVolume, mount, sh, sizeOf, unmount } from '../../support/nodes.ts';
import { installSnapshotApi, makeVolumeSnapshot, volumeHandleOf } from '../../support/snapshot-api.ts';
import { claimOf, nameOf, snapshot, snapshotsOf, trySnapshot } from '../../support/snapshots.ts';
import {
  bound,
  cloneOf,
  deleteVolume,
  digestOf,
  makeClaim,
  makeClass,
  makeVolume,
  MiB,
  namesIn,
  recordOf,
  unique,
} from '../../support/storage.ts';
import { stopController } from '../../support/workloads.ts';

const subDir = '${pvc.metadata.namespace}/${pvc.metadata.name}';
const reusing = { subDir, onExisting: 'reuse' };
const retained = { reclaimPolicy: 'Retain' };
const claimAgain = (storageClass, { claim }, size = '16Mi', spec = {}) =>
  makeClaim(storageClass, size, spec, claim.metadata.name);

test.concurrent.for([
  ['flex', 'node1'],
  ['csi', 'node2'],
])(
  'through %s, the same claim that was pruned and is applied again finds its data, grown, and its snapshots',
  async ([volumePlugin, node]) => {
    const storageClass = await makeClass({ ...reusing, volumePlugin }, retained);
    const first = await makeVolume(storageClass, '64Mi');
    await inVolume(node, first, 'echo photos > file');
    await snapshot(first, 'early');
    await withdraw(first.claim);
    const again = await claimAgain(storageClass, first, '256Mi');
    const second = await bound(again, storageClass);
    await gone(first.pv);
    await eventOf(again, new RegExp(`took back the image .* that ${first.pv.metadata.name} held`));
    const use = volumePlugin === 'csi' && (await csiOf(node).use(second));
    const path = use ? use.path : await mount(node, second);
    expect(await sh(node, 'cat "$1/file"', path)).toBe('photos');
    expect((await sizeOf(node, path)).bytes).toBeGreaterThan(230 * MiB);
    await (use ? use.end() : unmount(node, path));
    expect([snapshotsOf(first), snapshotsOf(second)]).toEqual([['early'], []]);
    expect(await trySnapshot('rollback', second, 'early')).toMatchObject({ exitCode: 0 });
  },
);

test.concurrent(
  'an image is not taken unasked, from a node, for another claim or as another kind',
  { tags: ['long'] },
  async () => {
    const storageClass = await makeClass(reusing, retained);
    const like = (parameters) => makeClass({ source: storageClass.source, ...parameters });
    const volume = await makeVolume(storageClass, '16Mi');
    for (const object of [volume.claim, volume.pv]) await withdraw(object);
    const expectRefusal = async (claim, pattern) => {
      await eventOf(claim, pattern);
      await withdraw(claim);
      expect(recordOf(volume).pvName).toBe(volume.pv.metadata.name);
    };

    const path = await mount('node2', volume);
    await expectRefusal(await claimAgain(storageClass, volume), /in use by node2/);
    await unmount('node2', path);
    const before = await digestOf(volume);
    await expectRefusal(await claimAgain(await like({ subDir }), volume), /set onExisting: reuse/);
    await expectRefusal(
      await makeClaim(await like({ ...reusing, subDir: volume.options.subDir })),
      /belongs to the volume/,
    );
    const block = await claimAgain(await like({ ...reusing, volumePlugin: 'csi' }), volume, '16Mi', {
      volumeMode: 'Block',
    });
    await expectRefusal(block, /had volumeMode Filesystem/);
    expect(await digestOf(volume)).toBe(before);
  },
);

const write = (volume, text) => inVolume('node1', volume, `echo ${text} > file`);
const read = (volume) => inVolume('node2', volume, 'cat file');

test.concurrent(
  'a clone that is deleted and made again under its name has the present data, and the first is archived',
  async () => {
    const storageClass = await makeClass(reusing, retained);
    const source = await volumeWith(storageClass);
    await write(source, 'monday');
    const first = await volumeWith(storageClass, {}, cloneOf(source));
    await withdraw(first.claim);
    await withdraw(first.pv);
    await write(source, 'tuesday');

    const second = await volumeWith(storageClass, nameIn(first), cloneOf(source));
    expect(await read(second)).toBe('tuesday');
    const archive = `default/archived-${first.claim.metadata.name}`;
    await eventOf(
      second.claim,
      new RegExp(`^VolumeSetAside: ${first.pv.metadata.name}.* the archive .*/${archive}`),
    );
    expect(await read({ options: { ...first.options, subDir: archive } })).toBe('monday');
  },
);

test.concurrent(
  "in a rebuilt cluster, a claim gets its volume with later writes if it names the same source, and else the other source's copy",
  { tags: ['long'] },
  async () => {
    const storageClass = await makeClass(reusing);
    const source = await volumeWith(storageClass);
    await write(source, 'seed');
    const seed = fromSnapshot(nameOf(source, await snapshot(source, 'seed')));
    const first = await volumeWith(storageClass, seed);
    await write(first, 'later');
    await loseCluster(first);
    expect(await trySnapshot('rm', source, 'seed')).toMatchObject({ exitCode: 0 });

    const second = await volumeWith(storageClass, { ...nameIn(first), ...seed });
    expect(await read(second)).toBe('later');
    await loseCluster(second);
    expect(await read(await volumeWith(storageClass, nameIn(first), cloneOf(source)))).toBe('seed');
  },
);

test.concurrent(
  'a volume that was handed to a claim of another name is found by that name in a rebuilt cluster',
  async () => {
    const storageClass = await makeClass(reusing, retained);
    const filled = await volumeWith(storageClass);
    await write(filled, 'restored');
    await withdraw(filled.claim);
    const name = unique('db');
    await patch(filled.pv, { spec: { claimRef: { name, uid: null, resourceVersion: null } } });
    const handed = await volumeWith(storageClass, { name }, { volumeName: filled.pv.metadata.name });
    await waitFor('the record to name the new claim', () => recordOf(handed).claim.name === name);
    await loseCluster(handed);

    expect(await inVolume('node2', await volumeWith(storageClass, { name }), 'ls')).toBe('file');
  },
);

test.concurrent(
  'a claim is restored in place from its own snapshot, and again by the same manifest',
  async () => {
    const storageClass = await makeClass(reusing, retained);
    let volume = await volumeWith(storageClass);
    await write(volume, 'good');
    const manifest = { ...nameIn(volume), ...fromSnapshot(nameOf(volume, await snapshot(volume, 'good'))) };
    for (let round = 0; round < 2; round++) {
      const { claim, pv } = volume;
      await write(volume, 'bad');
      await withdraw(claim);
      volume = await volumeWith(storageClass, manifest);
      expect(await read(volume)).toBe('good');
      await gone(pv);
    }
    expect(
      namesIn(`${storageClass.dir}/default`).filter((name) => name.startsWith('archived-')),
    ).toHaveLength(2);
  },
);

test.concurrent(
  'a claim gets its volume back from the trash, and starts empty once that is erased',
  async () => {
    const storageClass = await makeClass({ ...reusing, keepDeleted: undefined });
    const first = await volumeWith(storageClass);
    await write(first, 'photos');
    await deleteVolume(first);
    const second = await volumeWith(storageClass, nameIn(first));
    expect([await read(second), await trashOf(storageClass)]).toEqual(['photos', []]);

    await deleteVolume(second);
    await succeeds(['trash', 'rm', storageClass.name]);
    expect(await inVolume('node1', await volumeWith(storageClass, nameIn(first)), 'ls')).toBe('');
  },
);

test.concurrent(
  "after a reuse, a VolumeSnapshot's snapshot is listed and rolled back to",
  async ({ onTestFinished }) => {
    onTestFinished(await installSnapshotApi());
    const storageClass = await makeClass({ ...reusing, volumePlugin: 'csi' }, retained);
    const first = await volumeWith(storageClass);
    const offer = await makeVolumeSnapshot(volumeHandleOf(first));
    await offer.ready();
    await loseCluster(first);
    const second = await volumeWith(storageClass, nameIn(first));
    expect(await succeeds(['snapshot', 'ls', storageClass.name, claimOf(second)])).toContain(offer.name);
    expect(await trySnapshot('rollback', second, offer.name)).toMatchObject({ exitCode: 0 });
  },
);

test('claims that are replaced while the controller is away get their data, and their old PVs go', async () => {
  const storageClass = await makeClass({ ...reusing, keepDeleted: undefined });
  const volumes = await Promise.all([1, 2, 3].map(() => volumeWith(storageClass)));
  for (const { claim } of volumes)
    await until(claim, 'to be settled', ({ metadata }) => metadata.finalizers.length === 1);
  const born = volumes.map((volume) => recordOf(volume).createdAt);
  const resume = await stopController();
  const claims = [];
  for (const volume of volumes) {
    await withdraw(volume.claim);
    claims.push(await claimWith(storageClass, nameIn(volume)));
  }
  await resume();

  const again = await Promise.all(claims.map((claim) => bound(claim, storageClass)));
  await Promise.all(volumes.map(({ pv }) => gone(pv)));
  expect(again.map((volume) => recordOf(volume).createdAt)).toEqual(born);
});
