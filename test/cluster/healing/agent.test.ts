// @module-tag long
import { expect, test } from 'vitest';
import { boot, kubectl, shutdown, waitFor } from '../../lab/index.ts';
import { csiOf } from '../../support/csi.ts';
import { callShim, mount, noTracesOf, otherThan, pairs, sh, tryMount, unmount } from '../../support/nodes.ts';
import { damageIn, makeClass, makeVolume, namesIn } from '../../support/storage.ts';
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

test('a missing cifs module is named by doctor and by a mount', async () => {
  const node = otherThan((await theController()).node);
  // After a reboot nothing has the module in use.
  await shutdown(node);
  await boot(node);
  await agentReady(node);
  await rolledOut();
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
