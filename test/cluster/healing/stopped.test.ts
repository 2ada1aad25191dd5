import { execa } from 'execa';
import { beforeAll, describe, expect, test } from 'vitest';
import { inLab, waitFor } from '../../lab/index.ts';
import { eventOf, eventsOf, get } from '../../support/api.ts';
import { lendKubeconfig, startBeside, startSkippingController } from '../../support/beside.ts';
import { acknowledgedTo, foundBy, startWriters, timed, uidsOf } from '../../support/controllers.ts';
import { inVolume } from '../../support/nodes.ts';
import { deletePods, runPod } from '../../support/pods.ts';
import { causeFilesystemError } from '../../support/stops.ts';
import { imageOf, makeClass, makeVolume } from '../../support/storage.ts';
import { stopController } from '../../support/workloads.ts';

test.concurrent(
  'damage that needs a person gets one replacement, and an event with the command that mends it',
  { tags: ['long'] },
  async () => {
    const volume = await makeVolume(await makeClass(), '64Mi');
    await inVolume('node2', volume, 'mkdir folder; echo orphan > folder/file');
    const app = await startWriters('StatefulSet', 'node2', volume);
    const [first] = await app.writing();
    await execa('debugfs', ['-w', '-R', 'unlink folder/file', imageOf(volume)]);
    await causeFilesystemError(first);

    const second = await waitFor('the replacement', async () =>
      (await app.pods()).find(({ metadata }) => metadata.uid !== first.metadata.uid),
    );
    const message = await eventOf(second, /is damaged and was not mounted/);
    await inLab(['sh', '-ec', /kubectl .*(?= \(found)/.exec(message)[0]]);
    expect(uidsOf(await app.writing([first]))).toEqual(uidsOf([second]));
    await app.remove();
  },
);

test.concurrent(
  'a pod with no controller only gets the event, and keeps those that share its mount until it goes',
  { tags: ['long'] },
  async () => {
    const volume = await makeVolume(await makeClass(), '64Mi');
    const app = await startWriters('Deployment', 'node1', volume);
    const [bare, old] = await Promise.all([runPod('node1', { data: volume }), app.writing()]);
    await causeFilesystemError(bare);
    for (const object of [bare, old[0], volume.claim])
      await eventOf(object, /^VolumeStopped: .* A pod with no controller has it/);
    expect((await get(bare)).metadata.deletionTimestamp).toBeUndefined();
    expect(uidsOf(await app.pods())).toEqual(uidsOf(old));
    await deletePods(bare);
    await app.writing(old);
    await app.remove();
  },
);

describe('with a controller of its own', () => {
  beforeAll(() => stopController());

  test('a filesystem error gets a pod replaced, and a second one soon after waits', async (context) => {
    const controller = await startSkippingController('node2');
    context.onTestFinished(() => controller.signal('TERM'));
    const volume = await makeVolume(await makeClass({ volumePlugin: 'csi' }), '64Mi');
    const app = await startWriters('Deployment', 'node1', volume);
    const [first] = await app.writing();
    const acknowledged = await acknowledgedTo(first);
    await causeFilesystemError(first);
    const [second] = await timed('after a filesystem error, a new pod wrote', app.writing([first]));
    await eventOf(volume.claim, /^VolumeStopped: .* its filesystem met one/);

    await causeFilesystemError(second);
    const isHeldBack = async () =>
      (await eventsOf(second)).some(({ message }) => message.includes('stopped before'));
    const isReplaced = async () => !uidsOf(await app.pods()).includes(second.metadata.uid);
    await waitFor('the controller to decide', async () => (await isHeldBack()) || isReplaced());
    await controller.skipMinute();
    const [third] = await app.writing([first, second]);
    expect(await foundBy(third)).toEqual(expect.arrayContaining(acknowledged));
    const times = (await eventsOf(volume.claim))
      .filter(({ reason }) => reason === 'PodReplaced')
      .map(({ firstTimestamp }) => Date.parse(firstTimestamp));
    expect(Math.abs(times[1] - times[0])).toBeGreaterThanOrEqual(59_000);
    await app.remove();
  });

  test(
    'with --replace-pods=off a stopped volume gets its events, and no pod is deleted',
    { tags: ['long'] },
    async (context) => {
      const argv = ['loopnas', 'controller', '--no-leader-election', '--replace-pods=off'];
      const controller = await startBeside('node2', argv, await lendKubeconfig('node2'));
      context.onTestFinished(controller.stop);
      const volume = await makeVolume(await makeClass(), '64Mi');
      const app = await startWriters('Deployment', 'node1', volume);
      const old = await app.writing();
      await causeFilesystemError(old[0]);
      for (const object of [old[0], volume.claim])
        await eventOf(object, /^VolumeStopped: .* --replace-pods is off/);
      // It finishes what it has begun before it exits.
      expect(await controller.signal('TERM')).toBe(0);
      expect(uidsOf(await app.pods())).toEqual(uidsOf(old));
      await app.remove();
    },
  );
});
