import { mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { inLab, samba } from '../../lab/index.ts';
import { create, eventOf, get, gone, named, patch, remove, until } from '../../support/api.ts';
import { inVolume, mount, sh, unmount } from '../../support/nodes.ts';
import {
  bound,
  deleteVolume,
  login,
  makeClaim,
  makeClass,
  makeSecret,
  makeVolume,
  namesIn,
  unique,
  usingSecret,
} from '../../support/storage.ts';

const snapshot = { apiGroup: 'snapshot.storage.k8s.io', kind: 'VolumeSnapshot', name: 'nightly' };

test.concurrent.for([
  [
    'a misspelt parameter',
    { parameters: { soruce: 'x' } },
    /unknown parameter "soruce". Did you mean "source"/,
  ],
  ['a subDir that leaves the source', { parameters: { subDir: '../out' } }, /subDir "..\/out" contains/],
  ['an unsafe mount option', { fields: { mountOptions: ['nobarrier'] } }, /"nobarrier" is refused/],
  ['a selector', { spec: { selector: { matchLabels: { a: 'b' } } } }, /selector/],
  ['block mode through flex', { spec: { volumeMode: 'Block' } }, /volumeMode Block.*volumePlugin: csi/],
  [
    'a VolumeSnapshot that is missing',
    { spec: { dataSource: snapshot } },
    /VolumeSnapshot "nightly", which does not exist/,
  ],
  ['ReadWriteMany', { spec: { accessModes: ['ReadWriteMany'] } }, /ReadWriteMany.*volumeType: directory/],
  ['a size in thousandths', { size: '100m' }, /Did you mean 100Mi/],
  ['a size past the maximum', { size: '1Pi' }, /maximum of 15Ti/],
  ['a wrong password', { secret: { ...login, password: 'wrong' } }, /refused the login of user "loopnas"/],
])(
  '%s leaves the claim Pending with the cause, and nothing on the share',
  async ([, { parameters, fields, spec, size, secret }, cause]) => {
    const storageClass = await makeClass(
      { ...parameters, ...(secret && usingSecret(await makeSecret(secret))) },
      fields,
    );
    const claim = await makeClaim(storageClass, size, spec);
    expect(await eventOf(claim, /^ProvisioningFailed/)).toMatch(cause);
    expect((await get(claim)).status.phase).toBe('Pending');
    expect(namesIn(samba.shareDir)).not.toContain(storageClass.name);
    await remove(claim);
    await gone(claim);
  },
);

test.concurrent(
  'each fault of a Secret comes with the command that mends it, and the claim then binds by itself',
  async () => {
    const name = unique('secret');
    const storageClass = await makeClass({ secretName: name, secretNamespace: '${pvc.namespace}' });
    const claim = await makeClaim(storageClass);
    const runAdvice = async (pattern, edit = (command) => command) => {
      const command = /kubectl .*/.exec(await eventOf(claim, pattern))[0];
      await inLab([
        'sh',
        '-ec',
        edit(command.replace('USER', login.username).replace('PASSWORD', login.password)),
      ]);
    };
    // The first advice is followed badly, which brings the other fault.
    await runAdvice(/does not exist/, (command) => command.replace(/ --from-literal=password=\S+/, ''));
    await runAdvice(/has no key "password"/);
    await bound(claim, storageClass);
  },
);

test.concurrent('WaitForFirstConsumer waits for a node to be chosen', async () => {
  const storageClass = await makeClass({}, { volumeBindingMode: 'WaitForFirstConsumer' });
  const annotations = { 'volume.beta.kubernetes.io/storage-provisioner': 'loopnas' };
  const claim = await patch(await makeClaim(storageClass), { metadata: { annotations } });
  // A later claim of the class, which has its node, shows that the controller has seen the first.
  const later = await makeClaim(storageClass);
  const choose = (object) =>
    patch(object, { metadata: { annotations: { 'volume.kubernetes.io/selected-node': 'node1' } } });
  const { options } = await bound(await choose(later), storageClass);
  expect(namesIn(storageClass.dir)).toEqual([options.subDir]);
  await bound(await choose(claim), storageClass);
});

test.concurrent(
  'the folder and the PV go with the claim, also when the PV was deleted first and the class is gone',
  async () => {
    const storageClass = await makeClass();
    const volume = await makeVolume(storageClass);
    await Promise.all([remove(volume.pv), remove(storageClass.object)]);
    await until(volume.pv, 'to be terminating', ({ metadata }) => metadata.deletionTimestamp);
    expect(namesIn(volume.dir)).toEqual(['disk-0.img', 'volume.json']);
    await deleteVolume(volume);
    expect(namesIn(storageClass.dir)).toEqual([]);
  },
);

test.concurrent('an image that a node has mounted is not deleted until it is unmounted', async () => {
  const node = 'node1';
  const storageClass = await makeClass();
  const volume = await makeVolume(storageClass);
  const path = await mount(node, volume);
  await remove(volume.claim);
  await eventOf(volume.pv, new RegExp(`VolumeFailedDelete: .*in use by ${node}`));
  await sh(node, 'echo alive > "$1/file"; sync "$1/file"', path);
  await unmount(node, path);
  await gone(volume.pv);
  expect(namesIn(storageClass.dir)).toEqual([]);
});

test.concurrent("a folder that is someone else's is neither formatted nor deleted", async () => {
  const storageClass = await makeClass({ subDir: '${pvc.metadata.name}' });
  const first = await makeVolume(storageClass);
  await inVolume('node1', first, 'echo mine > file');
  const sameInCapitals = await makeClass({
    source: storageClass.source,
    subDir: first.options.subDir.toUpperCase(),
  });
  const second = await makeClaim(sameInCapitals);
  await eventOf(second, new RegExp(`belongs to the volume ${first.pv.metadata.name}`));

  const name = unique('photos');
  mkdirSync(`${storageClass.dir}/${name}`);
  writeFileSync(`${storageClass.dir}/${name}/cat.jpg`, 'cat');
  const third = await makeClaim(storageClass, '1Gi', {}, name);
  await eventOf(third, /exists already, and loopnas did not make it: .* set volumeType: directory/);

  // A released PV that points at the first volume's folder.
  const metadata = { name: unique('impostor'), annotations: first.pv.metadata.annotations };
  const claimRef = { namespace: 'default', name: 'long-gone', uid: '1' };
  const impostor = await create({
    kind: 'PersistentVolume',
    apiVersion: 'v1',
    metadata,
    spec: { ...first.pv.spec, claimRef },
  });
  await eventOf(impostor, /StorageKept: .*belongs to the volume/);

  await Promise.all([second, third].map((claim) => remove(claim).then(() => gone(claim))));
  expect(readFileSync(`${storageClass.dir}/${name}/cat.jpg`, 'utf8')).toBe('cat');
  expect(await inVolume('node2', first, 'cat file')).toBe('mine');

  writeFileSync(`${first.dir}/notes.txt`, 'keep');
  await deleteVolume(first);
  expect(namesIn(first.dir)).toEqual(['notes.txt']);
});

test.concurrent('an image without its record is not deleted', async () => {
  const volume = await makeVolume(await makeClass());
  rmSync(`${volume.dir}/volume.json`);
  await remove(volume.claim);
  await eventOf(volume.pv, /VolumeFailedDelete: .*no volume.json/);
  expect(namesIn(volume.dir)).toEqual(['disk-0.img']);
  await patch(volume.pv, { spec: { persistentVolumeReclaimPolicy: 'Retain' } });
  await remove(volume.pv);
  await gone(volume.pv);
});

test.concurrent(
  'the controller holds its Lease, may only get Secrets, and the agent has no token',
  async () => {
    const lease = await get(named('Lease', 'loopnas-controller', 'loopnas'));
    await until(
      lease,
      'to be renewed',
      ({ spec }) => spec.holderIdentity && spec.renewTime > lease.spec.renewTime,
    );
    const may = async (verb) =>
      (
        await inLab(
          [
            'kubectl',
            'auth',
            'can-i',
            verb,
            'secrets',
            '--as=system:serviceaccount:loopnas:loopnas-controller',
          ],
          { reject: false },
        )
      ).stdout;
    expect([await may('get'), await may('list')]).toEqual(['yes', 'no']);
    expect(
      (await get(named('DaemonSet', 'loopnas-agent', 'loopnas'))).spec.template.spec
        .automountServiceAccountToken,
    ).toBe(false);
  },
);
