import { expect, test } from 'vitest';
import { boot, crash, waitFor } from '../../lab/index.ts';
import { api, eventOf } from '../../support/api.ts';
import { acknowledgedTo, foundBy, startWriters, timed, uidsOf } from '../../support/controllers.ts';
import { otherThan, tracesOf } from '../../support/nodes.ts';
import { replacementsFor } from '../../support/stops.ts';
import { damageIn, makeClass, makeVolume, namesIn } from '../../support/storage.ts';
import { agentReady, rolledOut, theController } from '../../support/workloads.ts';

test("with failoverAfter a StatefulSet leaves a crashed node, though it was the controller's, and others stay", async () => {
  const { node } = await theController();
  const [leaves, stays] = await Promise.all(
    [{ failoverAfter: '30s', volumePlugin: 'csi' }, {}].map(async (parameters) => {
      const storageClass = await makeClass(parameters);
      const volume = await makeVolume(storageClass, '64Mi');
      const app = await startWriters('StatefulSet', node, volume);
      const old = await app.writing();
      expect(old[0].spec.nodeName).toBe(node);
      return { storageClass, volume, app, old };
    }),
  );
  const acknowledged = await acknowledgedTo(leaves.old[0]);

  await crash(node);
  try {
    await waitFor(`${node} to be unreachable`, async () =>
      (await api('GET', `/api/v1/nodes/${node}`)).spec.taints?.some(({ key }) =>
        key.endsWith('/unreachable'),
      ),
    );
    const [fresh] = await timed('a new pod wrote', leaves.app.writing(leaves.old));
    expect(fresh.spec.nodeName).toBe(otherThan(node));
    expect(await foundBy(fresh)).toEqual(expect.arrayContaining(acknowledged));
    await eventOf(leaves.volume.claim, /^PodFailedOver: .* unreachable for over 30 s/);
    expect(uidsOf(await stays.app.pods())).toEqual(uidsOf(stays.old));
    expect(await replacementsFor('unreachable')).toBe(1);
  } finally {
    await boot(node);
    await agentReady(node);
  }

  await stays.app.remove();
  expect(await tracesOf(node, leaves.storageClass, leaves.volume)).toEqual([]);
  await leaves.app.remove();
  await waitFor('the marker to go', () => namesIn(leaves.volume.dir).length === 2);
  expect(namesIn(leaves.volume.dir)).toEqual(['disk-1.img', 'volume.json']);
  expect(await damageIn(leaves.volume)).toBe('');
  await rolledOut();
});
