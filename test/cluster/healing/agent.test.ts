// @module-tag long
import { readFileSync } from 'node:fs';
import { execa } from 'execa';
import { expect, test } from 'vitest';
import { boot, exec, kubectl, nodeNames, shutdown, waitFor } from '../../lab/index.ts';
import { remove } from '../../support/api.ts';
import { csiOf } from '../../support/csi.ts';
import { callShim, mount, noTracesOf, otherThan, pairs, sh, tryMount, unmount } from '../../support/nodes.ts';
import { runPod } from '../../support/pods.ts';
import { damageIn, imageOf, makeClass, makeVolume, namesIn } from '../../support/storage.ts';
import {
  agentOn,
  agentReady,
  loopnas,
  rolledOut,
  theController,
  workloadPid,
} from '../../support/workloads.ts';
import { startWriter } from '../../support/writer.ts';

test('killing and replacing the agents costs no I/O, and the new ones unmount what the old ones mounted', async () => {
  const storageClass = await makeClass();
  const held = await Promise.all(
    pairs.map(async ({ holder, other }) => {
      const [volume, viaCsi] = await Promise.all([makeVolume(storageClass), makeVolume(storageClass)]);
      const path = await mount(holder, volume);
      return {
        holder,
        other,
        volume,
        viaCsi,
        path,
        use: await csiOf(holder).use(viaCsi),
        writer: startWriter(holder, path),
      };
    }),
  );

  await Promise.all(
    held.map(async ({ holder, volume, writer }) => {
      // With the kubelet frozen nothing restarts the agent while the shim is tried.
      const pid = await workloadPid(await agentOn(holder));
      await sh(
        holder,
        'systemctl kill --kill-whom=main -s STOP kubelet; kill -9 "$1"; while [ -e "/proc/$1" ]; do sleep 0.1; done',
        pid,
      );
      try {
        expect(await callShim(holder, ['init'])).toMatchObject({
          status: 'Success',
          capabilities: { attach: false },
        });
        expect(await tryMount(holder, volume)).toMatchObject({
          status: 'Failure',
          message: expect.stringContaining('agent is not running on this node'),
        });
        await writer.advance();
      } finally {
        await sh(holder, 'systemctl kill --kill-whom=main -s CONT kubelet');
      }
    }),
  );
  await kubectl([
    '-n',
    'loopnas',
    'patch',
    'daemonset',
    'loopnas-agent',
    '--type=merge',
    '-p',
    JSON.stringify({ spec: { template: { metadata: { annotations: { upgrade: `${Date.now()}` } } } } }),
  ]);
  await rolledOut();

  await Promise.all(
    held.map(async ({ holder, other, volume, viaCsi, path, use, writer }) => {
      await writer.advance();
      expect((await tryMount(other, volume)).message).toContain(`in use by ${holder}`);
      expect(await writer.stop()).toBe('');
      await unmount(holder, path);
      await waitFor('the new CSI socket', () => use.end().then(() => true));
      for (const each of [volume, viaCsi]) expect(namesIn(each.dir)).toEqual(['disk-0.img', 'volume.json']);
      expect(await damageIn(volume)).toBe('');
    }),
  );
  await Promise.all(
    held.map(({ holder, volume, viaCsi }) => noTracesOf(holder, storageClass, volume, viaCsi)),
  );
});

test('with the shutdown unit, nodes power off under writing pods and leave clean filesystems', async () => {
  const storageClass = await makeClass();
  const file = (name) => readFileSync(new URL(`../../../manifests/host/${name}`, import.meta.url));
  const script =
    'while :; do date >> /data/log; sync /data/log; sleep 0.5; done & echo unsynced > /data/last';
  const held = await Promise.all(
    nodeNames.map(async (node) => {
      await exec(node, ['install', '-m755', '/dev/stdin', '/usr/local/sbin/loopnas-shutdown'], {
        input: file('loopnas-shutdown'),
      });
      await exec(node, ['install', '-m644', '/dev/stdin', '/run/systemd/system/loopnas-shutdown.service'], {
        input: file('loopnas-shutdown.service'),
      });
      await sh(node, 'systemctl daemon-reload; systemctl start loopnas-shutdown');
      const volume = await makeVolume(storageClass);
      return { node, volume, pod: await runPod(node, { data: volume }, { script }) };
    }),
  );
  try {
    await Promise.all(nodeNames.map((node) => shutdown(node, { timeoutMs: 120_000 })));
    for (const { volume, pod } of held) {
      expect(await damageIn(volume)).toBe('');
      expect((await execa('dumpe2fs', ['-h', imageOf(volume)])).stdout).not.toContain('needs_recovery');
      expect((await execa('debugfs', ['-R', 'cat last', imageOf(volume)])).stdout).toBe('unsynced');
      await remove(pod, { gracePeriodSeconds: 0 });
    }
  } finally {
    await Promise.all(nodeNames.map((node) => boot(node).then(() => agentReady(node))));
    await rolledOut();
  }
});

// After the reboot above, so that nothing has the module in use.
test('a missing cifs module is named by doctor and by a mount', async () => {
  const node = otherThan((await theController()).node);
  await sh(
    node,
    'mkdir -p /run/modprobe.d; echo "install cifs /bin/false" > /run/modprobe.d/no-cifs.conf; modprobe -r cifs',
  );
  try {
    const { exitCode, stdout } = await loopnas(['doctor'], { inside: await agentOn(node) });
    expect([exitCode, stdout]).toEqual([1, expect.stringMatching(/FAIL +cifs module .*modprobe cifs/)]);
    expect((await tryMount(node, { options: { source: '//nas/loopnas', subDir: 'any' } })).message).toContain(
      'has no cifs module',
    );
  } finally {
    await sh(node, 'rm /run/modprobe.d/no-cifs.conf');
  }
});
