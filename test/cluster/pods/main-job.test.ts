import { describe, expect, test } from 'vitest';
import { waitFor } from '../../lab/index.ts';
import { create, eventOf, get, list, patch, remove, until } from '../../support/api.ts';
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
  allocatedBytes,
  cloneOf,
  deleteVolume,
  GiB,
  login,
  makeClass,
  makeSecret,
  makeVolume,
  MiB,
  namesIn,
  recordOf,
  unique,
  usingSecret,
} from '../../support/storage.ts';

const WRITE = `
  cd /data
  for uid in 0 33 1000 70000; do echo $uid > owned-$uid; chown $uid:$((uid + 1)) owned-$uid; done
  chmod 4711 owned-0; chmod 600 owned-33; mkdir -m 1770 sticky
  ln -s owned-33 symlink; ln owned-1000 hardlink
  setfacl -m u:123:rw owned-1000; setfattr -n user.colour -v blue owned-70000
  chcon system_u:object_r:httpd_sys_content_t:s0 owned-33
  sqlite3 db 'pragma journal_mode=wal; create table t(x); insert into t values (1), (2)'`;

const DESCRIBE = `
  cd /data
  stat -c '%N %u %g %a %h' owned-* sticky symlink hardlink
  getfacl -nc owned-1000; getfattr -n user.colour owned-70000; stat -c %C owned-33
  sqlite3 db 'pragma journal_mode; select sum(x) from t; pragma integrity_check'`;

const sizeInPod = async (pod, path) => Number(await inPod(pod, `echo $(($(stat -f -c '%b * %S' ${path})))`));

describe.concurrent.each(plugins)('through %s', (volumePlugin) => {
  // CSI takes an ordinary Secret.
  const classWith = async (parameters = {}) => {
    const secret = volumePlugin === 'csi' ? usingSecret(await makeSecret(login, 'Opaque')) : {};
    return makeClass({ volumePlugin, ...secret, ...parameters });
  };

  test('a claim becomes a Linux disk that moves between nodes, one node at a time, and is then deleted', async () => {
    const storageClass = await classWith();
    const volume = await makeVolume(storageClass, '10Gi');
    expect(volume.pv.spec[volumePlugin === 'flex' ? 'flexVolume' : 'csi'].driver).toMatch(/^loopnas/);
    expect(allocatedBytes(volume)).toBeLessThan(MiB);

    const first = await runPod('node1', { data: volume });
    const second = await makePod('node2', { data: volume });
    await inPod(first, WRITE);
    const written = await inPod(first, DESCRIBE);
    for (const fact of [
      "'owned-0' 0 1 4711",
      "'owned-70000' 70000 70001",
      "'symlink' -> 'owned-33'",
      'user:123:rw-',
      'user.colour="blue"',
      'httpd_sys_content_t',
      'wal\n3\nok',
    ]) {
      expect(written).toContain(fact);
    }
    expect(written).toMatch(/'hardlink' 1000 1001 \d+ 2/);

    const metric = (name) => kubeletStat('node1', volume, name);
    await inPod(first, 'dd if=/dev/zero of=/data/zeros bs=1M count=8 conv=fsync');
    expect(
      await waitFor(
        "the kubelet's metrics",
        async () => (await metric('used_bytes')) >= 8 * MiB && metric('used_bytes'),
      ),
    ).toBeLessThan(9 * MiB);
    expect(await metric('capacity_bytes')).toBe(await sizeInPod(first, '/data'));

    await eventOf(second, /FailedMount: .*in use by node1/);
    expect((await get(second)).status.phase).toBe('Pending');
    await deletePods(first);
    expect(await inPod(await running(second), DESCRIBE)).toBe(written);

    await deletePods(second);
    await Promise.all(['node1', 'node2'].map((node) => noTracesOf(node, storageClass, volume)));
    await deleteVolume(volume);
    expect(namesIn(storageClass.dir)).toEqual([]);
  });

  test('non-root pods write to a new, empty volume with or without fsGroup, and read-only means it', async () => {
    const storageClass = await classWith();
    const [plain, grouped, readOnly] = await Promise.all([1, 2, 3].map(() => makeVolume(storageClass)));
    const [without, withGroup] = await Promise.all([
      runPod('node1', { data: plain }, { securityContext: { runAsUser: 1000 } }),
      runPod(
        'node2',
        { data: grouped, readonly: { ...readOnly, readOnly: true } },
        { securityContext: { runAsUser: 1000, fsGroup: 2000 } },
      ),
    ]);
    const script = 'ls -A /data; touch /data/file; stat -c %u:%g /data/file';
    expect(await inPod(without, script)).toBe('1000:0');
    expect(await inPod(withGroup, script)).toBe('1000:2000');
    await expect(inPod(withGroup, 'touch /readonly/file')).rejects.toThrow('Read-only file system');
    // One volume of the share goes from node2 while node1 keeps its own.
    await deletePods(withGroup);
    await noTracesOf('node2', storageClass, grouped);
    await inPod(without, 'echo more > /data/file; sync /data/file');
    await deletePods(without);
  });

  test('ext4 and xfs grow from 1 GiB to 100 GiB under a writing pod, and a clone of the running xfs mounts beside it', async () => {
    const classes = await Promise.all(['ext4', 'xfs'].map((fsType) => classWith({ fsType })));
    const [ext4, xfs] = await Promise.all(classes.map((storageClass) => makeVolume(storageClass, '1Gi')));
    const script =
      'n=0; while :; do n=$((n + 1)); for d in ext4 xfs; do echo $n >> /$d/log; done; sync /ext4/log /xfs/log; sleep 1; done';
    const node = volumePlugin === 'flex' ? 'node1' : 'node2';
    const pod = await runPod(node, { ext4, xfs }, { script });

    for (const { claim } of [ext4, xfs])
      await patch(claim, { spec: { resources: { requests: { storage: '100Gi' } } } });
    for (const [name, volume] of Object.entries({ ext4, xfs })) {
      const { status } = await until(
        volume.claim,
        'to have grown',
        (claim) => claim.status.capacity.storage === '100Gi',
      );
      expect(status.conditions ?? []).toEqual([]);
      expect((await sizeInPod(pod, `/${name}`)) / (100 * GiB)).toBeCloseTo(0.99, 1);
      expect(recordOf(volume).sizeBytes).toBe(100 * GiB);
      expect(allocatedBytes(volume), 'it stays sparse').toBeLessThan(GiB / 4);
    }
    const lines = await inPod(pod, 'cat /xfs/log');
    const copy = await makeVolume(classes[1], '101Gi', cloneOf(xfs));
    const both = await runPod(node, { xfs, copy });
    expect((await get(pod)).status.containerStatuses[0]).toMatchObject({ restartCount: 0, ready: true });
    expect(await inPod(both, 'cat /copy/log')).toMatch(new RegExp(`^${lines}`));
    expect(await sizeInPod(both, '/copy')).toBeGreaterThan(100.5 * GiB);
    await deletePods(pod, both);
  });
});

test.concurrent('a rolling update across nodes waits for the old pod, and loses nothing', async () => {
  const volume = await makeVolume(await makeClass());
  const name = unique('app');
  const spec = podSpec('node1', { data: volume }, { script: 'hostname >> /data/starts; sync /data/starts' });
  const deployment = await create({
    kind: 'Deployment',
    apiVersion: 'apps/v1',
    metadata: { name },
    spec: { selector: { matchLabels: { name } }, template: { metadata: { labels: { name } }, spec } },
  });
  const podOn = (node) =>
    waitFor(
      `a pod on ${node}`,
      async () =>
        (await list('Pod', 'default', `labelSelector=name=${name}&fieldSelector=spec.nodeName=${node}`))[0],
    );
  await running(await podOn('node1'));
  await patch(deployment, { spec: { template: { spec: { nodeName: 'node2' } } } });
  const next = await podOn('node2');
  await eventOf(next, /in use by node1/);
  await patch(deployment, { spec: { strategy: { rollingUpdate: { maxUnavailable: 1 } } } });
  await running(next);
  await waitFor('both starts', async () => (await inPod(next, 'cat /data/starts')) === 'node1\nnode2');
  await remove(deployment);
});

test.concurrent('a block volume keeps its bytes across nodes, and grows online', async () => {
  const disk = await makeVolume(await makeClass({ volumePlugin: 'csi' }), '8Mi', { volumeMode: 'Block' });
  const first = await runPod('node1', { disk });
  await inPod(first, 'cmp -n 8388608 /disk /dev/zero; printf raw | dd of=/disk bs=1 seek=5000 conv=fsync');
  await patch(disk.claim, { spec: { resources: { requests: { storage: '1Gi' } } } });
  await until(disk.claim, 'to have grown', ({ status }) => status.capacity.storage === '1Gi');
  expect(await inPod(first, 'blockdev --getsize64 /disk')).toBe(String(GiB));
  await deletePods(first);
  const second = await runPod('node2', { disk });
  expect(await inPod(second, 'dd if=/disk bs=1 skip=5000 count=3')).toBe('raw');
  await deletePods(second);
  await deleteVolume(disk);
});
