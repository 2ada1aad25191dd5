// @module-tag long
// Nodes that stop and start, with and without the API server.
import { execa } from 'execa';
import { expect, test } from 'vitest';
import { boot, shutdown, startApiServer, stopApiServer, waitFor } from '../../lab/index.ts';
import { api, remove } from '../../support/api.ts';
import { sh } from '../../support/nodes.ts';
import { deletePods, inPod, runPod } from '../../support/pods.ts';
import { damageIn, imageOf, makeClass, makeVolume, namesIn } from '../../support/storage.ts';
import { testSince } from '../../support/versions.ts';
import { agentOn, agentReady, rolledOut } from '../../support/workloads.ts';

const KUBELET_CONFIG = '/etc/lab/node1/kubelet.yaml';

async function withoutApiServer(work) {
  await stopApiServer();
  try {
    await work();
  } finally {
    await startApiServer();
    await waitFor('the API', () => api('GET', '/version'));
  }
}

test('a CSI registration that the kubelet refuses while the API server is down is made again', async () => {
  const data = await makeVolume(await makeClass({ volumePlugin: 'csi' }), '16Mi');
  const { uid } = (await agentOn('node1')).pod.metadata;
  const refusals = async () =>
    Number(
      await sh('node1', 'cat /var/log/pods/*_"$1"/agent/*.log | grep -c "kubelet refused" || true', uid),
    );
  const before = await refusals();
  await withoutApiServer(async () => {
    await sh('node1', 'systemctl restart kubelet');
    await waitFor('the kubelet to refuse', async () => (await refusals()) > before);
  });
  const pod = await runPod('node1', { data });
  expect(await inPod(pod, 'grep " /data " /proc/mounts')).toMatch(/^\/dev\/dm-\d+ .* ext4/);
  await deletePods(pod);
});

testSince(
  '1.21',
  'graceful node shutdown releases the volumes, and a node that boots before the API server mounts them again',
  async () => {
    const settings = 'shutdownGracePeriod: 100s\nshutdownGracePeriodCriticalPods: 20s';
    const configure = 'cp "$1" "$1.before"; echo "$2" >> "$1"; systemctl restart kubelet';
    await sh('node1', configure, KUBELET_CONFIG, settings);
    await waitFor('the inhibitor', async () =>
      (await sh('node1', 'systemd-inhibit --list')).includes('kubelet'),
    );
    await sh('node1', 'mv "$1.before" "$1"; sync', KUBELET_CONFIG);

    const [flex, csi] = await Promise.all(
      ['flex', 'csi'].map(async (volumePlugin) => makeVolume(await makeClass({ volumePlugin }), '64Mi')),
    );
    const script =
      'while :; do date | tee -a /flex/log >> /csi/log; sync /flex/log /csi/log; sleep 1; done &';
    const first = await runPod('node1', { flex, csi }, { script });
    await inPod(first, 'echo unsynced | tee /flex/last > /csi/last');
    try {
      await shutdown('node1');
      for (const volume of [flex, csi]) {
        expect(namesIn(volume.dir)).toEqual(['disk-0.img', 'volume.json']);
        expect((await execa('dumpe2fs', ['-h', imageOf(volume)])).stdout).not.toContain('needs_recovery');
        expect(await damageIn(volume)).toBe('');
      }
      await remove(first, { gracePeriodSeconds: 0 });
      await withoutApiServer(async () => {
        const logged = () => sh('node1', 'grep -c "connection refused" /var/log/kubelet.log').then(Number);
        await boot('node1');
        const before = await logged();
        await waitFor('the kubelet to miss the API server', async () => (await logged()) > before);
      });
      const second = await runPod('node1', { flex, csi });
      expect(await inPod(second, 'cat /flex/last /csi/last')).toBe('unsynced\nunsynced');
      await deletePods(second);
    } finally {
      await boot('node1');
      await agentReady('node1');
      await rolledOut();
    }
  },
  { concurrent: false },
);
