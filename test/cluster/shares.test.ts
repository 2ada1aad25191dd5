// @module-tag long
import { readFileSync } from 'node:fs';
import { createInterface } from 'node:readline';
import { expect, test } from 'vitest';
import { exec, kubeletLog } from '../lab/index.ts';
import { eventOf, eventsOf, list } from '../support/api.ts';
import { mountJson, newTarget, PLUGIN_DIR, sh, unmount } from '../support/nodes.ts';
import { deletePods, inPod, makePod, plugins, runPod } from '../support/pods.ts';
import { login, makeClass, makeSecret, makeVolume, unique } from '../support/storage.ts';
import { agentOn, logOf, podsOf, workloadPid } from '../support/workloads.ts';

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
    const inline = {
      flexVolume: {
        driver: 'loopnas/smb',
        options: volume.options,
        secretRef: { name: wrong.metadata.name },
      },
    };
    const [pod, refused] = await Promise.all([
      runPod('node1', { data: volume }),
      makePod('node1', { data: inline }),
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

// Prints the arguments and the environment of each program that is started.
const STRACE = ['strace', '-f', '-v', '-s', '65536', '-e', 'trace=execve', '-e', 'signal=none'];

test('no password reaches a child of the controller, the agent or the shim', async ({ onTestFinished }) => {
  const [controller] = await podsOf('controller');
  const node = controller.spec.nodeName;
  const traceFile = `/run/${unique('trace')}`;
  for (const [index, pod] of [controller, await agentOn(node)].entries()) {
    const pid = await workloadPid(pod);
    const strace = exec(node, [...STRACE, '-o', `${traceFile}.${index}`, '-p', pid], { reject: false });
    onTestFinished(() => void strace.kill());
    for await (const line of createInterface(strace.stderr)) if (line.includes('attached')) break;
  }
  const volume = await makeVolume(await makeClass());
  const [path, wrong] = [newTarget(), { ...login, password: 'wr0ng,S3cr3t' }];
  for (const [secret, answer] of [
    [wrong, 'refused the login'],
    [login, 'Success'],
  ]) {
    const call = [`${PLUGIN_DIR}/loopnas~smb/smb`, 'mount', path, mountJson(volume, { secret })];
    const { stdout } = await exec(node, [...STRACE, '-A', '-o', `${traceFile}.shim`, ...call]);
    expect(stdout).toContain(answer);
  }
  await unmount(node, path);

  const started = (await sh(node, 'grep -h execve "$1".*', traceFile)).split('\n');
  const passwords = [login, wrong].flatMap(({ password }) => [password, btoa(password)]);
  const programOf = (line) => /execve\("[^"]*\/([^"]+)"/.exec(line)?.[1];
  expect(started.map(programOf)).toContain('mkfs.ext4');
  // The kubelet itself puts the Secret in the shim's arguments.
  const told = started.filter((line) => passwords.some((password) => line.includes(password)));
  expect(told.map(programOf)).toEqual(['smb', 'smb']);
});
