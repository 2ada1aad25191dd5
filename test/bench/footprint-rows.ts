// What volumes cost while nothing uses them.
import { rm } from 'node:fs/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import { nodeNames } from '../lab/index.ts';
import { mount, unmount } from '../support/nodes.ts';
import { allocatedBytes, bound, deleteVolume, makeClass, makeVolume, MiB } from '../support/storage.ts';
import { agentOn, metricsOf } from '../support/workloads.ts';
import { bindClaims, removeAll } from './claims.ts';
import { residentMiB, spreadOf, timeWork } from './measure.ts';

export const largeKeys = ['emptyLargeMiB', 'emptyHugeMiB', 'emptyHugeSeconds'];

const IDLE_MS = 600_000;
const MOUNTED = 50;

/** Mounts an empty volume on each node. Other rows can run until the returned function is called. */
export async function startEmptyRow(reportOn) {
  const storageClass = await makeClass();
  const held = await Promise.all(
    nodeNames.map(async (node) => {
      const volume = await makeVolume(storageClass, '10Gi');
      return { node, volume, path: await mount(node, volume) };
    }),
  );
  const idle = sleep(IDLE_MS);
  return async () => {
    await idle;
    for (const { node, volume, path } of held) {
      reportOn({ node })('emptyMiB', spreadOf([allocatedBytes(volume) / MiB]));
      await unmount(node, path);
      await deleteVolume(volume);
    }
  };
}

export async function runLargeRows(place) {
  const storageClass = await makeClass({}, { server: place.server });
  const large = await makeVolume(storageClass, '1Ti');
  let huge;
  const ours = await timeWork(place, async () => (huge = await makeVolume(storageClass, '15Ti')));
  place.report('emptyLargeMiB', spreadOf([allocatedBytes(large) / MiB]));
  place.report('emptyHugeMiB', spreadOf([allocatedBytes(huge) / MiB]));
  place.report('emptyHugeSeconds', { ...spreadOf([ours.seconds]), ours });
  await Promise.all([large, huge].map(deleteVolume));
}

export async function runAgentRow(reportOn) {
  const storageClass = await makeClass({}, { reclaimPolicy: 'Retain' });
  const measure = async (node) => {
    const paths = [];
    for (const claim of await bindClaims(storageClass, MOUNTED))
      paths.push(await mount(node, await bound(claim, storageClass)));
    const agent = await agentOn(node);
    const figures = [];
    // Over three rounds of the agent's upkeep, each with a scrape.
    for (let round = 0; round < 3; round++) {
      await Promise.all([sleep(5000), metricsOf(agent)]);
      figures.push(await residentMiB(node, await agent.containerPid()));
    }
    reportOn({ node })('agentMiB', spreadOf(figures));
    for (const path of paths) await unmount(node, path);
  };
  await Promise.all(nodeNames.map(measure));
  await removeAll(storageClass);
  await rm(storageClass.dir, { recursive: true });
}
