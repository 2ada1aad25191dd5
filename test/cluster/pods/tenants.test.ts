import { createInterface } from 'node:readline';
import { expect, test } from 'vitest';
import { exec, samba, waitFor } from '../../lab/index.ts';
import { create, eventOf, list, named, patch, remove, until } from '../../support/api.ts';
import { makeNamespace } from '../../support/lives.ts';
import { PASSPHRASE } from '../../support/luks.ts';
import { sh } from '../../support/nodes.ts';
import { deletePods, inPod, logOf, podSpec, running, runPod } from '../../support/pods.ts';
import { causeFilesystemError } from '../../support/stops.ts';
import {
  deleteVolume,
  login,
  makeClass,
  makeEncryptedClass,
  makeSecret,
  makeVolume,
  unique,
} from '../../support/storage.ts';
import { testSince } from '../../support/versions.ts';
import { agentOn, theController, workloadPid } from '../../support/workloads.ts';

const inlineFlex = (options) => ({
  flexVolume: { driver: 'loopnas/smb', options, secretRef: { name: 'nas' } },
});
const inlineCsi = (volumeAttributes) => ({
  csi: { driver: 'loopnas', volumeAttributes, nodePublishSecretRef: { name: 'nas' } },
});

testSince(
  '1.30',
  "a pod's inline volumes need a label on its namespace, and then serve it through both plugins",
  async () => {
    const tenant = await makeNamespace();
    const namespace = tenant.metadata.name;
    await makeSecret(login, 'loopnas/smb', 'nas', namespace);
    const source = `${samba.source}/${namespace}`;
    const volumes = {
      flex: inlineFlex({ source, volumeType: 'directory' }),
      csi: inlineCsi({ source, mountOptions: 'uid=1234' }),
    };
    // The namespace's service account may not be there yet.
    const tryPod = (some) =>
      waitFor('an answer', () =>
        create({
          apiVersion: 'v1',
          ...named('Pod', unique('pod'), namespace),
          spec: podSpec('node1', some),
        }).catch(({ message }) => !message.includes('serviceaccount') && message),
      );
    for (const data of Object.values(volumes))
      expect(await tryPod({ data })).toContain(
        `kubectl label namespace ${namespace} loopnas/allow-inline-volumes=true`,
      );

    await patch(tenant, { metadata: { labels: { 'loopnas/allow-inline-volumes': 'true' } } });
    const pod = await running(
      await waitFor('the label to count', async () => {
        const answer = await tryPod(volumes);
        return answer.kind && answer;
      }),
    );
    expect(await inPod(pod, 'echo hello >/csi/file; stat -c %u /csi/file; cat /flex/file')).toBe(
      '1234\nhello',
    );
    const image = await tryPod({ data: inlineCsi({ source, subDir: 'crafted', volumeType: 'image' }) });
    await eventOf(image, /an inline CSI volume can only be a directory/);
    await deletePods(pod, image);
    expect(await sh('node1', 'grep -rlF "$1" /run/loopnas/stages || true', pod.metadata.uid)).toBe('');
  },
);

test("no program that the kubelet or loopnas starts has a flex claim's password or passphrase in its arguments", async ({
  onTestFinished,
}) => {
  const controller = await theController();
  const { node } = controller;
  const traceFile = `/run/${unique('trace')}`;
  const pids = [
    await sh(node, 'pidof kubelet'),
    await workloadPid(controller),
    await workloadPid(await agentOn(node)),
  ];
  const trace = [
    'strace',
    '-f',
    '-v',
    '-s',
    '65536',
    '-e',
    'trace=execve',
    '-e',
    'signal=none',
    '-o',
    traceFile,
  ];
  const strace = exec(node, [...trace, ...pids.flatMap((pid) => ['-p', pid])], { reject: false });
  onTestFinished(() => void strace.kill());
  let attached = 0;
  for await (const line of createInterface(strace.stderr))
    if (line.includes('attached') && ++attached === pids.length) break;
  strace.stderr.resume();

  const volume = await makeVolume(await makeEncryptedClass(), '32Mi');
  const pod = await runPod(node, { data: volume });
  await inPod(pod, 'echo hello >/data/file');
  await deletePods(pod);
  await deleteVolume(volume);

  const started = await sh(node, 'grep execve "$1"', traceFile);
  for (const program of [/loopnas~smb\/smb", "mount".*loopnas-sealed/, /luksFormat/, /--dump-volume-key/])
    expect(started).toMatch(program);
  for (const secret of [login.password, PASSPHRASE])
    expect([started.includes(secret), started.includes(btoa(secret))]).toEqual([false, false]);
});

testSince(
  '1.26',
  "a Job's podFailurePolicy can tell a pod that loopnas deleted from one that failed",
  async () => {
    const volume = await makeVolume(await makeClass(), '16Mi');
    const name = unique('job');
    const podFailurePolicy = {
      rules: [{ action: 'Ignore', onPodConditions: [{ type: 'DisruptionTarget' }] }],
    };
    const spec = podSpec(
      'node1',
      { data: volume },
      {
        restartPolicy: 'Never',
        script: "trap 'exit 1' TERM; [ ! -e /data/begun ] || exit 0; touch /data/begun; sync; echo begun",
      },
    );
    const job = await create({
      apiVersion: 'batch/v1',
      ...named('Job', name, 'default'),
      spec: { backoffLimit: 0, podFailurePolicy, template: { spec } },
    });
    const pod = await waitFor(
      'its pod',
      async () => (await list('Pod', 'default', `labelSelector=job-name=${name}`))[0],
    );
    await running(pod);
    await waitFor('it to begin', async () => (await logOf(pod)).includes('begun'));
    await causeFilesystemError(pod);
    const { status } = await until(job, 'to end', ({ status }) => status.succeeded || status.failed);
    expect([status.succeeded, status.failed]).toEqual([1, undefined]);
    await remove(job, { propagationPolicy: 'Background' });
  },
);
