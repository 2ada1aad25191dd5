// @module-tag long
// Manifests of csi-driver-smb, in which only the driver's name was changed.
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { samba } from '../../lab/index.ts';
import { create } from '../../support/api.ts';
import { deletePods, inPod, runPod } from '../../support/pods.ts';
import { bound, handOver, login, makeClaim, makeClass, makeSecret, unique } from '../../support/storage.ts';

test.concurrent('a class with an Opaque Secret, and a PV of a whole folder, serve a pod', async () => {
  const { name, namespace } = (await makeSecret(login, 'Opaque')).metadata;
  const mountOptions = ['dir_mode=0777', 'file_mode=0777', 'uid=1001', 'gid=1001', 'noserverino'];
  const storageClass = await makeClass(
    {
      secretName: undefined,
      'csi.storage.k8s.io/node-stage-secret-name': name,
      'csi.storage.k8s.io/node-stage-secret-namespace': namespace,
    },
    { mountOptions },
  );
  const folder = unique('media');
  mkdirSync(`${samba.shareDir}/${folder}`);
  writeFileSync(`${samba.shareDir}/${folder}/film`, 'old');
  handOver(`${samba.shareDir}/${folder}`);
  const shared = { accessModes: ['ReadWriteMany'], storageClassName: '' };
  await create({
    kind: 'PersistentVolume',
    apiVersion: 'v1',
    metadata: { name: folder, annotations: { 'pv.kubernetes.io/provisioned-by': 'loopnas' } },
    spec: {
      ...shared,
      capacity: { storage: '1Gi' },
      mountOptions,
      csi: {
        driver: 'loopnas',
        volumeHandle: `nas/loopnas/${folder}##`,
        volumeAttributes: { source: `${samba.source}/${folder}` },
        nodeStageSecretRef: { name, namespace },
      },
    },
  });

  const pod = await runPod('node1', {
    data: await bound(await makeClaim(storageClass), storageClass),
    media: await bound(await makeClaim({}, '1Gi', { ...shared, volumeName: folder }), {}),
  });
  expect(await inPod(pod, 'cp /media/film /data/; echo new > /media/new; cat /data/film')).toBe('old');
  expect(readFileSync(`${samba.shareDir}/${folder}/new`, 'utf8')).toBe('new\n');
  await deletePods(pod);
});
