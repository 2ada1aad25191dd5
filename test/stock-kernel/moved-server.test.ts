// User-Mode Linux is built without the IP families of nftables.
import { expect, test } from 'vitest';
import { nodeNames, removeAddresses, setAddress, waitFor } from '../lab/index.ts';
import { csiOf } from '../support/csi.ts';
import { mount, unmount } from '../support/nodes.ts';
import { plugins } from '../support/pods.ts';
import { metricOf } from '../support/snapshots.ts';
import { makeClass, makeVolume, ownServer, unique } from '../support/storage.ts';
import { agentOn, metricsOf } from '../support/workloads.ts';
import { startWriter, stepsFound } from '../support/writer.ts';

test('mounts follow their server to a new address, and leave no rule behind', async (context) => {
  const before = await ownServer(context);
  const after = await ownServer(context, { share: { path: before.shareDir } });
  const name = unique('nas');
  await setAddress(name, before.address);
  const server = { ...before, source: `//${name}/loopnas` };
  const users = await Promise.all(
    nodeNames.map(async (node, index) => {
      const storageClass = await makeClass({ volumePlugin: plugins[index] }, { server });
      const volume = await makeVolume(storageClass, '64Mi');
      const use = plugins[index] === 'csi' && (await csiOf(node).use(volume));
      const path = use ? use.path : await mount(node, volume);
      const writer = startWriter(node, path, { pauseSeconds: 1 });
      await writer.advance();
      return { node, storageClass, volume, path, writer, end: use ? use.end : () => unmount(node, path) };
    }),
  );
  // So that the controller has a mount at the old address too.
  const [{ storageClass }] = users;
  await makeVolume(storageClass, '16Mi');

  await before.stop();
  await removeAddresses(before);
  await setAddress(name, after.address);

  await Promise.all([
    makeVolume(storageClass, '16Mi'),
    ...users.map(async ({ node, volume, path, writer, end }) => {
      const moved = `${name} has moved from ${before.address} to ${after.address}`;
      await waitFor('the agent to notice', async () => (await (await agentOn(node)).log()).includes(moved));
      await writer.advance();
      expect(await writer.stop()).toBe('');
      expect(await stepsFound(node, path, writer)).toEqual([writer.acknowledged]);
      expect(metricOf(await metricsOf(await agentOn(node)), 'volume_failed', volume)).toBe(0);
      await end();
    }),
  ]);
  for (const node of nodeNames) {
    const list = async () => (await (await agentOn(node)).exec(['nft', 'list', 'tables'])).stdout;
    await waitFor(`the rules on ${node} to go`, async () => !(await list()).includes('_moved'));
  }
});
