// @module-tag long
// What workloads ask of storage, through the real scheduler and kubelet.
import { describe, expect, test } from 'vitest';
import { waitFor } from '../../lab/index.ts';
import { create, eventOf, get, gone, named, patch, remove } from '../../support/api.ts';
import { noTracesOf } from '../../support/nodes.ts';
import {
  deletePods,
  inPod,
  kubeletStat,
  makePod,
  plugins,
  podSpec,
  running,
  runPod,
} from '../../support/pods.ts';
import {
  bound,
  claimSpec,
  makeClaim,
  makeClass,
  makeVolume,
  MiB,
  namesIn,
  unique,
} from '../../support/storage.ts';
import { testSince } from '../../support/versions.ts';
import { loopnas } from '../../support/workloads.ts';

describe.concurrent.each([
  { volumePlugin: 'flex', node: 'node1' },
  { volumePlugin: 'csi', node: 'node2' },
])('through $volumePlugin', ({ volumePlugin, node }) => {
  testSince('1.23', 'a generic ephemeral volume comes and goes with its pod', async () => {
    const storageClass = await makeClass({ volumePlugin });
    const scratch = { ephemeral: { volumeClaimTemplate: { spec: claimSpec(storageClass, '64Mi') } } };
    const pod = await runPod(node, { scratch });
    expect(await inPod(pod, 'grep " /scratch " /proc/mounts')).toContain(' ext4 ');
    const volume = await bound(named('PersistentVolumeClaim', `${pod.metadata.name}-scratch`), storageClass);
    await deletePods(pod);
    await gone(volume.pv);
    expect(namesIn(storageClass.dir)).toEqual([]);
  });

  test('a StatefulSet that is scaled down and up finds its data, mounted by subPath', async () => {
    const storageClass = await makeClass({ volumePlugin });
    const name = unique('set');
    const spec = podSpec(node, {}, { script: 'echo start >> /part/starts; sync /part/starts' });
    spec.containers[0].volumeMounts = [
      { name: 'data', mountPath: '/part', subPath: 'deep/part' },
      { name: 'data', mountPath: '/whole' },
    ];
    const set = await create({
      kind: 'StatefulSet',
      apiVersion: 'apps/v1',
      metadata: { name },
      spec: {
        serviceName: name,
        selector: { matchLabels: { name } },
        template: { metadata: { labels: { name } }, spec },
        volumeClaimTemplates: [{ metadata: { name: 'data' }, spec: claimSpec(storageClass, '64Mi') }],
      },
    });
    const pod = named('Pod', `${name}-0`, 'default');
    const startsAre = async (text) => {
      await running(pod);
      await waitFor(text, async () => (await inPod(pod, 'cat /whole/deep/part/starts')) === text);
    };
    await startsAre('start');
    const volume = await bound(named('PersistentVolumeClaim', `data-${name}-0`), storageClass);

    await patch(set, { spec: { replicas: 0 } });
    await gone(pod);
    await noTracesOf(node, storageClass, volume);
    await waitFor('the marker to go', () => namesIn(volume.dir).length === 2);
    await patch(set, { spec: { replicas: 1 } });
    await startsAre('start\nstart');
    expect(namesIn(volume.dir)).toContain('disk-0.img');
    await remove(set);
    await gone(pod);
  });

  testSince('1.29', 'ReadWriteOncePod lets in one pod at a time, even on one node', async () => {
    const accessModes = ['ReadWriteOncePod'];
    const data = await makeVolume(await makeClass({ volumePlugin }), '64Mi', { accessModes });
    const first = await runPod(node, { data });
    await inPod(first, 'echo first > /data/file');
    const second = await makePod(undefined, { data }, { nodeSelector: { 'kubernetes.io/hostname': node } });
    await eventOf(second, /FailedScheduling: .*ReadWriteOncePod/);
    await deletePods(first);
    expect(await inPod(await running(second), 'cat /data/file')).toBe('first');
    await deletePods(second);
  });
});

test.concurrent(
  'WaitForFirstConsumer makes the volumes once the scheduler has placed their pod',
  async () => {
    const classes = await Promise.all(
      plugins.map((volumePlugin) =>
        makeClass({ volumePlugin }, { volumeBindingMode: 'WaitForFirstConsumer' }),
      ),
    );
    const claims = await Promise.all(classes.map((storageClass) => makeClaim(storageClass, '64Mi')));
    for (const claim of claims) await eventOf(claim, /^WaitForFirstConsumer/);
    expect(classes.flatMap(({ dir }) => namesIn(dir))).toEqual([]);
    const pod = await runPod(undefined, { flex: { claim: claims[0] }, csi: { claim: claims[1] } });
    expect(await inPod(pod, 'grep -cE " /(flex|csi) ext4 " /proc/mounts')).toBe('2');
    await deletePods(pod);
  },
);

test.concurrent.for(plugins)(
  "allowedTopologies keeps a %s volume's pods on its nodes",
  async (volumePlugin) => {
    const key = 'kubernetes.io/hostname';
    const allowedTopologies = [{ matchLabelExpressions: [{ key, values: ['node1'] }] }];
    const storageClass = await makeClass({ volumePlugin }, { allowedTopologies });
    const data = await makeVolume(storageClass, '16Mi');
    const nodeSelectorTerms = [{ matchExpressions: [{ key, operator: 'In', values: ['node1'] }] }];
    expect(data.pv.spec.nodeAffinity).toEqual({ required: { nodeSelectorTerms } });

    const elsewhere = await makePod(undefined, { data }, { nodeSelector: { [key]: 'node2' } });
    await eventOf(elsewhere, /FailedScheduling: .*(volume node affinity|PersistentVolume's node affinity)/);
    await deletePods(elsewhere);
    const { items } = JSON.parse((await loopnas(['restore', storageClass.name, '-o', 'json'])).stdout);
    expect(items[0].spec.nodeAffinity).toEqual(data.pv.spec.nodeAffinity);
  },
);

testSince('1.26', 'through CSI, fsGroup reaches files that were there before', async () => {
  const data = await makeVolume(await makeClass({ volumePlugin: 'csi' }), '64Mi');
  const first = await runPod('node1', { data });
  await inPod(first, 'umask 077; mkdir /data/folder; echo old > /data/folder/file');
  await deletePods(first);
  const second = await runPod('node1', { data }, { securityContext: { runAsUser: 1000, fsGroup: 2000 } });
  expect(await inPod(second, 'cd /data/folder; echo new >> file; stat -c "%g %a" . file')).toBe(
    '2000 2770\n2000 660',
  );
  await deletePods(second);
});

testSince('1.22', "a raw block volume has its size in the kubelet's metrics", async () => {
  const disk = await makeVolume(await makeClass({ volumePlugin: 'csi' }), '8Mi', { volumeMode: 'Block' });
  const pod = await runPod('node2', { disk });
  expect(await waitFor('the metric', () => kubeletStat('node2', disk, 'capacity_bytes'))).toBe(8 * MiB);
  expect((await get(pod)).status.phase).toBe('Running');
  await deletePods(pod);
});
