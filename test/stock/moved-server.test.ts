// User-Mode Linux is built without the NAT of nftables.
import { expect, test } from 'vitest';
import { nodeNames, removeAddresses, setAddress, waitFor } from '../lab/index.ts';
import { get } from '../support/api.ts';
import {
  acknowledgedTo,
  foundBy,
  startWriters,
  timed,
  uidsOf,
  writingAgain,
} from '../support/controllers.ts';
import { inPod, plugins } from '../support/pods.ts';
import { makeClass, makeVolume, ownServer, unique } from '../support/storage.ts';
import { agentOn } from '../support/workloads.ts';

test('mounts follow their server to a new address, and leave no rule behind', async (context) => {
  const before = await ownServer(context);
  const after = await ownServer(context, { share: { path: before.shareDir } });
  const name = unique('nas');
  await setAddress(name, before.address);
  const server = { ...before, source: `//${name}/loopnas` };
  const apps = await Promise.all(
    nodeNames.map(async (node, index) => {
      const storageClass = await makeClass({ volumePlugin: plugins[index] }, { server });
      const app = await startWriters('Deployment', node, await makeVolume(storageClass, '64Mi'));
      return { storageClass, app, old: await app.writing() };
    }),
  );
  // So that the controller has a mount at the old address too.
  const [{ storageClass }] = apps;
  await makeVolume(storageClass, '16Mi');

  await before.stop();
  await removeAddresses(before);
  await setAddress(name, after.address);

  await Promise.all([
    timed('a claim was bound', makeVolume(storageClass, '16Mi')),
    ...apps.map(async ({ app, old }) => {
      const moved = `${name} has moved from ${before.address} to ${after.address}`;
      await waitFor('the agent to notice', async () =>
        (await (await agentOn(old[0].spec.nodeName)).log()).includes(moved),
      );
      await timed('a pod wrote again', writingAgain(app));
      expect(uidsOf(await app.pods())).toEqual(uidsOf(old));
      expect((await get(old[0])).status.containerStatuses[0].restartCount).toBe(0);
      const acknowledged = await acknowledgedTo(old[0]);
      expect(await foundBy(old[0])).toEqual(expect.arrayContaining(acknowledged));
      await app.remove();
    }),
  ]);
  for (const node of nodeNames) {
    const list = async () => inPod((await agentOn(node)).pod, 'nft list tables');
    await waitFor(`the rules on ${node} to go`, async () => !(await list()).includes('_moved'));
  }
});
