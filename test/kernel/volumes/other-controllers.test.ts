// @module-tag long
// Claims and PVs that loopnas shares with populators and with the standard CSI sidecars.
import { afterAll, beforeAll, expect, test } from 'vitest';
import { create, eventsOf, get, gone, named, patch, remove } from '../../support/api.ts';
import { lendKubeconfig, startBeside } from '../../support/beside.ts';
import { capabilityOf, csiOf } from '../../support/csi.ts';
import { inVolume } from '../../support/nodes.ts';
import {
  bound,
  deleteVolume,
  login,
  makeClaim,
  makeClass,
  makeVolume,
  namesIn,
  unique,
} from '../../support/storage.ts';
import { testSince } from '../../support/versions.ts';

const DELETION_SECRET = 'volume.kubernetes.io/provisioner-deletion-secret';
const socket = `/var/lib/kubelet/loopnas-test/${unique('csi')}/csi.sock`;
const csi = csiOf('node2', socket);
let controller;

beforeAll(async () => {
  const argv = ['loopnas', 'controller', `--csi-endpoint=unix://${socket}`, '--no-watch'];
  controller = await startBeside('node2', argv, await lendKubeconfig('node2'));
});
afterAll(() => controller.signal('TERM'));

testSince('1.24', "a populator's claim is left to it, and binds to the volume that it filled", async () => {
  const storageClass = await makeClass();
  const dataSourceRef = { apiGroup: 'volsync.backube', kind: 'ReplicationDestination', name: 'photos' };
  const claim = await makeClaim(storageClass, '16Mi', { dataSourceRef });
  // What a populator does: fill a claim of its own, and give its PV to the user's.
  const prime = await makeVolume(storageClass, '16Mi');
  await inVolume('node1', prime, 'echo filled > file');
  const { namespace, name, uid } = claim.metadata;
  await patch(prime.pv, { spec: { claimRef: { namespace, name, uid } } });
  const volume = await bound(claim, storageClass);
  await remove(prime.claim);
  await gone(prime.claim);

  expect((await eventsOf(claim)).filter(({ source }) => source.component === 'loopnas')).toEqual([]);
  expect(await inVolume('node1', volume, 'cat file')).toBe('filled');
  await deleteVolume(volume);
  expect(namesIn(storageClass.dir)).toEqual([]);
});

test.concurrent.for([
  ['fits in a volume id', 'short'],
  ['is too long for a volume id', 'long'.repeat(30)],
])('the sidecars can delete a PV of ours whose place %s', async ([, subDir]) => {
  const storageClass = await makeClass({ volumePlugin: 'csi', subDir });
  const { pv, claim } = await makeVolume(storageClass, '16Mi');
  expect(pv.metadata.annotations).toMatchObject({
    [`${DELETION_SECRET}-name`]: 'loopnas',
    [`${DELETION_SECRET}-namespace`]: 'loopnas',
  });
  // The lab's own controller must keep out of it, as it would with --no-watch.
  await patch(pv, { metadata: { annotations: { 'pv.kubernetes.io/provisioned-by': 'sidecar' } } });
  await remove(claim);

  // A PV from before these annotations brings no Secret.
  await csi.DeleteVolume({ volumeId: pv.spec.csi.volumeHandle, secrets: subDir === 'short' ? login : {} });
  expect(namesIn(storageClass.dir)).toEqual([]);
  expect((await get(pv)).metadata.finalizers).not.toContain('loopnas/delete-storage');
  await remove(pv);
  await gone(pv);
});

test.concurrent('loopnas deletes a PV that the sidecars made, even one that was deleted first', async () => {
  const storageClass = await makeClass();
  const name = unique('pvc');
  const { volume } = await csi.CreateVolume({
    name,
    volumeCapabilities: [capabilityOf()],
    parameters: { source: storageClass.source, keepDeleted: 'off' },
    secrets: login,
  });
  const claim = await makeClaim({ name: '' }, '1Gi', { volumeName: name });
  const pv = await create({
    kind: 'PersistentVolume',
    apiVersion: 'v1',
    metadata: {
      name,
      annotations: {
        'pv.kubernetes.io/provisioned-by': 'loopnas',
        [`${DELETION_SECRET}-name`]: 'loopnas',
        [`${DELETION_SECRET}-namespace`]: 'loopnas',
      },
      finalizers: ['external-provisioner.volume.kubernetes.io/finalizer'],
    },
    spec: {
      capacity: { storage: '1Gi' },
      accessModes: ['ReadWriteOnce'],
      persistentVolumeReclaimPolicy: 'Delete',
      csi: {
        driver: 'loopnas',
        volumeHandle: volume.volumeId,
        volumeAttributes: { ...volume.volumeContext, 'storage.kubernetes.io/csiProvisionerIdentity': '1' },
      },
    },
  });
  await bound(claim, storageClass);
  await remove(pv);
  await deleteVolume({ claim, pv: named('PersistentVolume', name) });
  expect(namesIn(storageClass.dir)).toEqual([]);
});
