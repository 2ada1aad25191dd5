// Classes, claims and their folders on the server.
import { execFileSync } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { existsSync, readdirSync, readFileSync, statSync } from 'node:fs';
import { execa } from 'execa';
import { info, samba, startServer } from '../lab/index.ts';
import { create, get, gone, named, remove, until } from './api.ts';
import { PASSPHRASE, withPlainImage } from './luks.ts';

export const MiB = 1024 ** 2;
export const GiB = 1024 ** 3;
export const login = { username: info().username, password: info().password };
export const loginAndKey = { ...login, encryptionKey: PASSPHRASE };

export const unique = (prefix) => `${prefix}-${randomBytes(4).toString('hex')}`;

export function makeSecret(stringData, type = 'loopnas/smb', name = unique('secret'), namespace = 'default') {
  return create({ kind: 'Secret', apiVersion: 'v1', type, metadata: { name, namespace }, stringData });
}

export const usingSecret = ({ metadata }) => ({
  secretName: metadata.name,
  secretNamespace: metadata.namespace,
});

/** A server that goes when the test ends. Its cleanup runs after that of what the test makes later. */
export async function ownServer({ onTestFinished }, options = {}) {
  const server = await startServer({ name: unique('s'), ...options });
  onTestFinished(() => server.remove());
  return server;
}

/**
 * A class with a folder of its own, so that its share mounts and files are this test's alone. It has no trash,
 * so that a test can see that a deletion leaves nothing. `keepDeleted: undefined` gives it the usual one.
 */
export async function makeClass(parameters = {}, { server = samba, ...fields } = {}) {
  const name = unique('class');
  const all = {
    source: `${server.source}/${name}`,
    secretName: 'loopnas',
    keepDeleted: 'off',
    ...parameters,
  };
  const object = await create({
    kind: 'StorageClass',
    apiVersion: 'storage.k8s.io/v1',
    metadata: { name },
    provisioner: 'loopnas',
    allowVolumeExpansion: true,
    parameters: all,
    ...fields,
  });
  return { name, object, source: all.source, dir: `${server.shareDir}/${name}` };
}

/** Its Secret is its own too. */
export async function makeEncryptedClass(parameters = {}, { values = loginAndKey, ...fields } = {}) {
  const secret = await makeSecret(values);
  return {
    ...(await makeClass({ encrypted: 'true', ...usingSecret(secret), ...parameters }, fields)),
    secret,
  };
}

export const claimSpec = (storageClass, storage) => ({
  storageClassName: storageClass.name,
  accessModes: ['ReadWriteOnce'],
  resources: { requests: { storage } },
});

export function makeClaim(storageClass, storage = '1Gi', spec = {}, name = unique('claim')) {
  return create({
    kind: 'PersistentVolumeClaim',
    apiVersion: 'v1',
    metadata: { name, namespace: 'default' },
    spec: { ...claimSpec(storageClass, storage), ...spec },
  });
}

export const cloneOf = ({ claim }) => ({
  dataSource: { kind: 'PersistentVolumeClaim', name: claim.metadata.name },
});

/** Waits for a claim to bind, and describes its volume. */
export async function bound(pending, storageClass) {
  const claim = await until(pending, 'to be Bound', ({ status }) => status.phase === 'Bound');
  const pv = await get(named('PersistentVolume', claim.spec.volumeName));
  const options = pv.spec.flexVolume?.options ?? pv.spec.csi.volumeAttributes;
  return { claim, pv, options, dir: `${storageClass.dir}/${options.subDir}` };
}

export async function makeVolume(storageClass, storage?, spec?) {
  return bound(await makeClaim(storageClass, storage, spec), storageClass);
}

export async function deleteVolume({ claim, pv }) {
  await remove(claim);
  await gone(pv);
}

/** Gives what a test wrote on the server to the account that Samba runs its shares as. */
export function handOver(dir) {
  execFileSync('chown', ['-R', `--reference=${samba.shareDir}`, dir]);
}

/** All but the mark that a deletion leaves in its source. */
export const namesIn = (dir) =>
  (existsSync(dir) ? readdirSync(dir) : []).filter((name) => name !== '.loopnas-storage').sort();
export const imageOf = ({ dir }) => `${dir}/${namesIn(dir).find((name) => name.endsWith('.img'))}`;
export const recordOf = ({ dir }) => JSON.parse(readFileSync(`${dir}/volume.json`, 'utf8'));
export const allocatedBytes = (volume) => statSync(imageOf(volume)).blocks * 512;

/** What `e2fsck -fn` finds wrong with the image, on the server. Empty if it is clean. */
export async function damageIn(volume) {
  const { exitCode, stdout } = await withPlainImage(imageOf(volume), (image) =>
    execa('e2fsck', ['-fn', image], { reject: false }),
  );
  return exitCode === 0 ? '' : `exit ${exitCode}: ${stdout}`;
}

/** Gives an ext4 image's journal and tables their space on the server, so that a full share fails only writes of data. */
export async function reserveMetadata(volume) {
  const { stdout } = await execa('dumpe2fs', [imageOf(volume)]);
  const freeRuns = stdout
    .match(/(?<=^ {2}Free blocks:).*/gm)
    .join()
    .matchAll(/(\d+)-(\d+)/g);
  let start = 0;
  for (const [, first, last] of freeRuns) {
    if (first > start)
      await execa('fallocate', [`-o${start * 4096}`, `-l${(first - start) * 4096}`, imageOf(volume)]);
    start = Number(last) + 1;
  }
}

export const digestOf = async (volume) =>
  (await execa('cksum', [imageOf(volume)])).stdout.split(' ', 2).join();

/** What the kubelet would now bring the agent for a volume, once that fits `isReady`. */
export async function kubeletSettings({ pv, claim }, isReady = (secret) => Boolean(secret)) {
  const { name, namespace } = pv.spec.flexVolume?.secretRef ?? pv.spec.csi.nodeStageSecretRef;
  const valuesOf = ({ data }) =>
    Object.fromEntries(Object.entries(data).map(([key, value]) => [key, atob(value)]));
  const found = await until(named('Secret', name, namespace), 'to be written', (secret) =>
    isReady(valuesOf(secret)),
  );
  return { secret: valuesOf(found), namespace: claim.metadata.namespace };
}
