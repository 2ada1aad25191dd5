// @module-tag long
import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { kubeletLog, waitFor } from '../../lab/index.ts';
import { eventOf, eventsOf, list, named, patch } from '../../support/api.ts';
import { deletePods, inPod, logOf, makePod, plugins, runPod } from '../../support/pods.ts';
import { login, makeClass, makeSecret, makeVolume } from '../../support/storage.ts';
import { podsOf } from '../../support/workloads.ts';

test.concurrent(
  'non-root pods on both nodes write one directory volume at once, through either plugin',
  async () => {
    const shared = (volumePlugin) => makeClass({ volumePlugin, volumeType: 'directory' });
    const [flex, csi] = await Promise.all(
      plugins.map(async (plugin) =>
        makeVolume(await shared(plugin), '1Gi', { accessModes: ['ReadWriteMany'] }),
      ),
    );
    const [one, two] = await Promise.all(
      [1, 2].map((n) =>
        runPod(`node${n}`, { flex, csi }, { securityContext: { runAsUser: 1000 + n, fsGroup: 2000 + n } }),
      ),
    );
    await Promise.all(
      [one, two].map((pod) => inPod(pod, 'for d in flex csi; do id -u > /$d/from-$(id -u); done')),
    );
    for (const pod of [one, two])
      expect(await inPod(pod, 'cat /flex/from-1001 /flex/from-1002 /csi/from-1001 /csi/from-1002')).toBe(
        '1001\n1002\n1001\n1002',
      );
    expect(await inPod(two, 'stat -c %g /flex/from-1001')).toBe('2002');
    await deletePods(one, two);
    expect(readFileSync(`${flex.dir}/from-1001`, 'utf8')).toBe('1001\n');
  },
);

test.concurrent(
  "csi-driver-smb's example class works, and no password shows anywhere on success or failure",
  async () => {
    const secret = await makeSecret(login);
    const keys = ['provisioner', 'node-stage'].flatMap((role) => [
      [`csi.storage.k8s.io/${role}-secret-name`, secret.metadata.name],
      [`csi.storage.k8s.io/${role}-secret-namespace`, 'default'],
    ]);
    const mountOptions = [
      'dir_mode=0777',
      'file_mode=0777',
      'uid=1001',
      'gid=1001',
      'noperm',
      'mfsymlinks',
      'cache=strict',
      'noserverino',
    ];
    const storageClass = await makeClass(
      { secretName: undefined, ...Object.fromEntries(keys) },
      { mountOptions, volumeBindingMode: 'Immediate' },
    );
    const volume = await makeVolume(storageClass);
    const wrong = await makeSecret({ ...login, password: 'wr0ng,S3cr3t' });
    await patch(named('Namespace', 'default'), {
      metadata: { labels: { 'loopnas/allow-inline-volumes': 'true' } },
    });
    const inline = {
      flexVolume: {
        driver: 'loopnas/smb',
        options: volume.options,
        secretRef: { name: wrong.metadata.name },
      },
    };
    const [pod, refused] = await Promise.all([
      runPod('node1', { data: volume }),
      waitFor('the label to count', () => makePod('node1', { data: inline })),
    ]);
    expect(await inPod(pod, 'touch /data/file; stat -c %u:%g /data')).toBe('1001:1001');
    await eventOf(refused, /refused the login/);

    const workloads = [...(await podsOf('agent')), ...(await podsOf('controller'))];
    const everything = JSON.stringify([
      await kubeletLog('node1'),
      await Promise.all(workloads.map(logOf)),
      await list('Event'),
      await list('PersistentVolume'),
      await eventsOf(refused),
    ]);
    expect(everything).toContain('refused the login');
    for (const password of [login.password, 'wr0ng,S3cr3t']) {
      expect(everything.includes(password) || everything.includes(btoa(password))).toBe(false);
    }
    await deletePods(pod, refused);
  },
);
