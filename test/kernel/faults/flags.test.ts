import { expect, test } from 'vitest';
import { waitFor } from '../../lab/index.ts';
import { get, patch } from '../../support/api.ts';
import { ownAgent, startSkippingController } from '../../support/beside.ts';
import { withdraw } from '../../support/lives.ts';
import { mount, sh, unmount } from '../../support/nodes.ts';
import { snapshot, snapshotsOf } from '../../support/snapshots.ts';
import { damageIn, makeClaim, makeClass, makeVolume } from '../../support/storage.ts';
import { stopController } from '../../support/workloads.ts';

test('with --keepalive-interval=off, a mounted volume still has snapshots, and its stop is noticed', async ({
  onTestFinished,
}) => {
  const { pluginDir, start } = ownAgent('node1');
  const agent = await start('--keepalive-interval=off');
  onTestFinished(agent.stop);
  const volume = await makeVolume(await makeClass(), '16Mi');
  const path = await mount('node1', volume, { pluginDir });
  expect(await damageIn(await snapshot(volume))).toBe('');
  await sh(
    'node1',
    'echo test >/sys/fs/ext4/$(basename $(findmnt -no SOURCE "$1" | head -1 | xargs realpath))/trigger_fs_error',
    path,
  );
  await waitFor('the agent to notice', () =>
    agent.lines.some((line) => line.includes('its filesystem met one')),
  );
  await unmount('node1', path, pluginDir);
});

test('with --no-watch, the controller still keeps schedules, and leaves claims alone', async ({
  onTestFinished,
}) => {
  const storageClass = await makeClass();
  const volume = await makeVolume(storageClass, '16Mi');
  onTestFinished(await stopController());
  const left = await makeClaim(storageClass, '16Mi');
  await patch(volume.claim, { metadata: { annotations: { 'loopnas/snapshot-schedule': '* * * * *' } } });
  const controller = await startSkippingController(
    'node2',
    '--no-watch',
    '--csi-endpoint=unix:///tmp/no-watch.sock',
  );
  onTestFinished(() => controller.signal('TERM'));
  await waitFor(
    'a scheduled snapshot',
    async () => snapshotsOf(volume).length > 0 || void (await controller.skipMinute()),
    { intervalMs: 3000 },
  );
  expect((await get(left)).spec.volumeName).toBeUndefined();
  await withdraw(left);
});
