// @module-tag long
// Nothing is deleted, repaired or handed out that is another volume's.
import { cpSync, mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { execa } from 'execa';
import { expect, test } from 'vitest';
import { samba, waitFor } from '../../lab/index.ts';
import { create, eventOf, get, gone, named, patch, remove, until } from '../../support/api.ts';
import { loopnasElsewhere } from '../../support/beside.ts';
import { inVolume, mount, unmount } from '../../support/nodes.ts';
import {
  bound,
  claimSpec,
  cloneOf,
  damageIn,
  deleteVolume,
  handOver,
  imageOf,
  makeClaim,
  makeClass,
  makeVolume,
  namesIn,
  recordOf,
  unique,
} from '../../support/storage.ts';

const directoryClass = (parameters = {}) => makeClass({ volumeType: 'directory', ...parameters });
const put = ({ dir }, name = 'file') => (writeFileSync(`${dir}/${name}`, 'precious'), handOver(dir));
const isKept = ({ dir }) => readFileSync(`${dir}/file`, 'utf8') === 'precious';

async function claimIn(namespace, name, storageClass) {
  if (!(await get(named('Namespace', namespace))))
    await create({ apiVersion: 'v1', ...named('Namespace', namespace) });
  const claim = { apiVersion: 'v1', ...named('PersistentVolumeClaim', name, namespace) };
  return create({ ...claim, spec: claimSpec(storageClass, '16Mi') });
}

/** What `restore` brings back, as `claim: folder`. */
async function restored({ source }, ...flags) {
  const { stdout, stderr } = await loopnasElsewhere(['restore', source, '-o', 'json', ...flags]);
  if (!stdout) return [stderr];
  const pvs = JSON.parse(stdout).items.filter(({ kind }) => kind === 'PersistentVolume');
  return pvs.map(({ spec }) => `${spec.claimRef.name}: ${spec.flexVolume.options.subDir}`).sort();
}
const entryOf = ({ claim, options }) => `${claim.metadata.name}: ${options.subDir}`;

test.concurrent('a clone that waits keeps its source, even once that is deleted', async () => {
  const storageClass = await makeClass();
  const original = await makeVolume(storageClass, '16Mi');
  await inVolume('node1', original, 'echo precious > file');
  // Something that only a person can mend holds the clone up.
  const secretName = unique('late');
  const waiting = await makeClass({ source: storageClass.source, secretName });
  const pending = await makeClaim(waiting, '16Mi', cloneOf(original));
  await eventOf(pending, /does not exist/);
  await remove(original.claim);
  await until(original.claim, 'to be kept only for the clone', ({ metadata }) =>
    /^loopnas\/[^,]*$/.test(metadata.finalizers.join()),
  );

  const { data, type } = await get(named('Secret', 'loopnas', 'loopnas'));
  await create({ apiVersion: 'v1', ...named('Secret', secretName, 'loopnas'), data, type });
  expect(await inVolume('node1', await bound(pending, storageClass), 'cat file')).toBe('precious');
  await gone(original.pv);
});

test.concurrent('a clone that is deleted before it has a node lets its source go', async () => {
  const original = await makeVolume(await makeClass(), '16Mi');
  const late = await makeClass({}, { volumeBindingMode: 'WaitForFirstConsumer' });
  const pending = await makeClaim(late, '16Mi', cloneOf(original));
  await until(original.claim, 'to be kept', ({ metadata }) =>
    metadata.finalizers.join().includes('loopnas/clon'),
  );
  await remove(pending);
  await deleteVolume(original);
});

test.concurrent.for(['has its PV', 'was retained'])(
  'a directory stays while a volume of a class with another source, which %s, lies in it',
  async (state) => {
    const outerClass = await directoryClass({ subDir: 'a/media/photos', onDelete: 'retain' });
    const innerClass = await directoryClass({ source: `${outerClass.source}/a`, subDir: 'media' });
    const media = await makeVolume(innerClass);
    const photos = await makeVolume(outerClass);
    put(photos);
    if (state === 'was retained') await deleteVolume(photos);
    await deleteVolume(media);
    expect(isKept(photos)).toBe(true);
    await eventOf(media.pv, new RegExp(`StorageKept: .*${photos.pv.metadata.name}`));
  },
);

test.concurrent.for([
  ['names its folder', (source) => ({ source, subDir: 'media' })],
  ['has the whole source', (source) => ({ source })],
  [
    'spells the server by name',
    (source) => ({ source: `${source.replace(samba.address, 'NAS')}/Media/inner` }),
  ],
])('a directory stays while a hand-written PV %s', async ([, optionsFor]) => {
  const storageClass = await directoryClass({ subDir: 'media' });
  const volume = await makeVolume(storageClass);
  put(volume);
  const options = { ...optionsFor(storageClass.source), volumeType: 'directory' };
  const spec = { capacity: { storage: '1Gi' }, accessModes: ['ReadWriteMany'], storageClassName: 'none' };
  const byHand = await create({
    apiVersion: 'v1',
    ...named('PersistentVolume', unique('by-hand')),
    spec: { ...spec, flexVolume: { driver: 'loopnas/smb', options } },
  });
  await deleteVolume(volume);
  expect(isKept(volume)).toBe(true);
  await remove(byHand);
});

test.concurrent('fsck of a copy beside the image repairs the copy', async () => {
  const storageClass = await makeClass();
  const volume = await makeVolume(storageClass, '16Mi');
  await execa('debugfs', ['-w', '-R', 'sif / links_count 9', imageOf(volume)]);
  const [image, before] = [imageOf(volume), readFileSync(imageOf(volume))];
  cpSync(image, `${volume.dir}/safety.img`);
  handOver(volume.dir);
  const repair = (name) =>
    loopnasElsewhere(['fsck', '--repair', storageClass.source, `${volume.options.subDir}/${name}`]);
  expect((await repair('safety.img')).stdout).toContain('repaired');
  expect(readFileSync(image).equals(before)).toBe(true);
  expect((await execa('e2fsck', ['-fn', `${volume.dir}/safety.img`])).exitCode).toBe(0);
  expect((await repair('DISK-0.IMG')).stdout).toContain('repaired');
  expect(await damageIn(volume)).toBe('');
});

test.concurrent.for(['image', 'directory'])(
  'restore knows the claim that a retained %s was given to',
  async (volumeType) => {
    const storageClass = await makeClass({ volumeType }, { reclaimPolicy: 'Retain' });
    const { claim, pv, options } = await makeVolume(storageClass, '16Mi');
    await remove(claim);
    await gone(claim);
    const next = await makeClaim(storageClass, '16Mi', { volumeName: pv.metadata.name });
    const { name, namespace, uid } = next.metadata;
    await patch(pv, { spec: { claimRef: { name, namespace, uid } } });
    await bound(next, storageClass);
    await waitFor(
      'the new name',
      async () => (await restored(storageClass))[0] === `${name}: ${options.subDir}`,
      {
        intervalMs: 3000,
      },
    );
  },
);

test.concurrent.for(['the images', 'the directory'])(
  "a claim named after another namespace does not get that namespace's images, with %s made first",
  async (first) => {
    const [victim, other] = [unique('victim'), unique('other')];
    const images = await makeClass({ subDir: '${pvc.metadata.namespace}/${pvc.metadata.name}' });
    const folders = await directoryClass({ source: images.source, subDir: '${pvc.metadata.name}' });
    const steps = [() => claimIn(victim, 'db', images), () => claimIn(other, victim, folders)];
    if (first === 'the directory') steps.reverse();
    await bound(await steps[0](), images);
    const second = await steps[1]();
    await eventOf(second, /ProvisioningFailed: .*another namespace/);
    await remove(second);
    await gone(second);
  },
);

test.concurrent(
  'a claim cannot name itself into an archive, and restore forgets one that was purged',
  async () => {
    const storageClass = await directoryClass({ subDir: '${pvc.metadata.name}', onDelete: 'archive' });
    const name = unique('x');
    const volumeNamed = async () => bound(await makeClaim(storageClass, '1Gi', {}, name), storageClass);
    await deleteVolume(await volumeNamed());
    const thief = await makeClaim(storageClass, '1Gi', {}, `archived-${name}`);
    await eventOf(thief, /ProvisioningFailed: .*archive/);
    await remove(thief);
    await gone(thief);

    rmSync(`${storageClass.dir}/archived-${name}`, { recursive: true });
    const successor = await volumeNamed();
    expect(await restored(storageClass, '--archived')).toEqual([entryOf(successor)]);
  },
);

test.concurrent(
  'a claim named volume.json is a volume like any other, and so are its neighbours',
  async () => {
    const namespace = unique('odd');
    const storageClass = await makeClass({ subDir: '${pvc.metadata.namespace}/${pvc.metadata.name}' });
    for (const name of ['volume.json', 'next'])
      await bound(await claimIn(namespace, name, storageClass), storageClass);
    expect(await restored(storageClass)).toEqual([
      `next: ${namespace}/next`,
      `volume.json: ${namespace}/volume.json`,
    ]);
  },
);

test.concurrent(
  'restore finds an image inside a directory volume, but no copy and nothing that a pod planted',
  async () => {
    const storageClass = await directoryClass({ subDir: 'team' });
    const outer = await makeVolume(storageClass);
    const inner = await makeVolume(
      await makeClass({ source: storageClass.source, subDir: 'team/db' }),
      '16Mi',
    );
    const image = { ...inner, dir: `${outer.dir}/db` };
    for (const copy of ['a-backup/team/db', 'team/planted'])
      cpSync(image.dir, `${storageClass.dir}/${copy}`, { recursive: true });
    const planted = {
      ...recordOf(image),
      pvName: 'planted',
      claim: { namespace: 'kube-system', name: 'etcd' },
    };
    writeFileSync(`${outer.dir}/planted/volume.json`, JSON.stringify(planted));
    handOver(storageClass.dir);
    expect(await restored(storageClass)).toEqual([entryOf(outer), entryOf(inner)].sort());
  },
);

test.concurrent.for(['image', 'directory'])(
  'an archived %s that is back in use is no longer an archive',
  async (volumeType) => {
    const storageClass = await makeClass({ volumeType, subDir: 'data', onDelete: 'archive' });
    const volume = await makeVolume(storageClass, '16Mi');
    await deleteVolume(volume);
    const { stdout } = await loopnasElsewhere(['restore', storageClass.source, '--archived', '-o', 'json']);
    const [, claim] = await Promise.all(JSON.parse(stdout).items.map(create));
    const again = await bound(claim, storageClass);
    await waitFor(
      'restore to take it for live',
      async () => (await restored(storageClass))[0] === entryOf(again),
      {
        intervalMs: 3000,
      },
    );
  },
);

test.concurrent("what macOS leaves among the directories' records blocks nothing", async () => {
  const storageClass = await directoryClass();
  const volume = await makeVolume(storageClass);
  put({ dir: `${storageClass.dir}/.loopnas-directories` }, `._${volume.pv.metadata.name}.json`);
  await deleteVolume(volume);
  expect(namesIn(storageClass.dir)).toEqual(['.loopnas-directories']);
});

test.concurrent("import refuses another provisioner's class, and follows the onDelete of ours", async () => {
  const storageClass = await makeClass({ onDelete: 'archive' });
  const foreign = await makeClass({ source: storageClass.source }, { provisioner: 'smb.csi.k8s.io' });
  mkdirSync(storageClass.dir);
  await execa('mkfs.ext4', ['-q', `${storageClass.dir}/old.img`, '16M']);
  handOver(storageClass.dir);
  const importIt = (...flags) =>
    loopnasElsewhere(['import', storageClass.name, 'old.img', '-o', 'json', ...flags]);
  expect((await importIt('--class', foreign.name)).stderr).toContain('smb.csi.k8s.io');
  expect(namesIn(storageClass.dir)).toEqual(['old.img']);
  const [pv] = JSON.parse((await importIt()).stdout).items;
  expect(pv.spec.flexVolume.options.onDelete).toBe('archive');
});

test.concurrent(
  'fsGroup reaches the end of a path that is longer than the kernel takes at once',
  async () => {
    const volume = await makeVolume(await makeClass(), '16Mi');
    const descend = (step) =>
      `perl -e 'for (1..25) { $_ = "d" x 200; ${step} chdir $_ or die } open F, ">>f"; print((stat "f")[5])'`;
    await inVolume('node2', volume, descend('mkdir;'));
    await unmount('node2', await mount('node2', volume, { fsGroup: 2000 }));
    expect(await inVolume('node2', volume, descend(''))).toBe('2000');
  },
);
