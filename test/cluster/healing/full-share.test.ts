// @module-tag long
import { expect, test } from 'vitest';
import { eventOf } from '../../support/api.ts';
import { acknowledgedTo, foundBy, startWriters, timed, uidsOf } from '../../support/controllers.ts';
import { fillShare, replacementsFor } from '../../support/stops.ts';
import { makeClass, makeVolume, ownServer } from '../../support/storage.ts';

test('on a full share pods are told and left alone, and once there is room they are replaced and find all their data', async (context) => {
  const server = await ownServer(context, { sizeMiB: 64 });
  const apps = await Promise.all(
    [
      { volumePlugin: 'flex', kind: 'Deployment', node: 'node1', replicas: 2 },
      { volumePlugin: 'csi', kind: 'StatefulSet', node: 'node2', replicas: 1 },
    ].map(async ({ volumePlugin, kind, node, replicas }) => {
      const volume = await makeVolume(await makeClass({ volumePlugin }, { server }));
      const app = await startWriters(kind, node, volume, { replicas });
      return { volume, app, old: await app.writing() };
    }),
  );
  const before = await replacementsFor('full');

  const makeRoom = await fillShare(server);
  const acknowledged = await Promise.all(
    apps.map(async ({ volume, app, old }) => {
      for (const object of [volume.claim, ...old]) {
        await eventOf(object, /^VolumeStopped: .* the share .* is full/);
        await eventOf(object, /^PodReplacementWaiting: the share .* is full: make .* free/);
      }
      expect(uidsOf(await app.pods())).toEqual(uidsOf(old));
      return (await Promise.all(old.map(acknowledgedTo))).flat();
    }),
  );
  expect(await replacementsFor('full')).toBe(before);

  makeRoom();
  await Promise.all(
    apps.map(async ({ volume, app, old }, index) => {
      const [fresh] = await timed('new pods wrote', app.writing(old));
      expect(await foundBy(fresh)).toEqual(expect.arrayContaining(acknowledged[index]));
      await eventOf(volume.claim, /^PodReplaced: deleted the pod/);
      await app.remove();
    }),
  );
  expect(await replacementsFor('full')).toBe(before + 3);
});
