// `kubectl loopnas status` and the page, on a cluster with many volumes.
import assert from 'node:assert/strict';
import { kubectl, waitFor } from '../lab/index.ts';
import { startBrowser, usePlugin } from '../support/plugin.ts';
import { bound, handOver, makeClass } from '../support/storage.ts';
import { bindClaims, removeAll } from './claims.ts';
import { plantSnapshots } from './list-row.ts';
import { interleave, residentMiB, spreadOf, summarise, timeRatio, timeWork } from './measure.ts';
import { theController, workloadPid } from '../support/workloads.ts';

export const statusKeys = ['status', 'pageView', 'pageRequests', 'statusMiB'];

const VOLUMES = 1000;
const EACH = 10;
const WATCHED_POLLS = 15;

export async function runStatusRows(place) {
  const storageClass = await makeClass(
    { volumePlugin: 'csi' },
    { server: place.server, reclaimPolicy: 'Retain' },
  );
  const [plugin, browser] = await Promise.all([usePlugin(), startBrowser()]);
  for (const claim of await bindClaims(storageClass, VOLUMES, { volumeMode: 'Block' }))
    plantSnapshots(await bound(claim, storageClass), EACH);
  handOver(storageClass.dir);
  const countSnapshots = async () =>
    (await plugin.status()).volumes.reduce((sum, one) => sum + (one.snapshots?.count ?? 0), 0);
  await waitFor('the first reading of the share', async () => (await countSnapshots()) === VOLUMES * EACH, {
    timeoutMs: 900_000,
    intervalMs: 5000,
  });

  const ui = await plugin.ui();
  const page = await browser.newPage();
  const timed = (work, before?) => async () => {
    await before?.();
    const startedMs = performance.now();
    await work();
    return { seconds: (performance.now() - startedMs) / 1000, requests: 0, bytes: 0, flushes: 0, busy: 0 };
  };
  const status = timed(async () => assert.ok((await plugin(['status'])).stdout.split('\n').length > VOLUMES));
  const view = timed(
    () => page.goto(ui.address).then(() => page.getByText(`All ${VOLUMES} volumes`).waitFor()),
    () => page.goto('about:blank'),
  );
  const getPv = timed(() => kubectl(['get', 'pv']));
  for (const [key, ours] of Object.entries({ status, pageView: view }))
    place.report(key, summarise(await interleave(place.repeats, ours, getPv), timeRatio));
  const controller = await theController();
  place.report('statusMiB', spreadOf([await residentMiB(controller.node, await workloadPid(controller))]));

  const ours = await timeWork({ ...place, node: controller.node }, async () => {
    for (let polls = 0; polls < WATCHED_POLLS; polls++) await page.waitForResponse(/api\/status/);
  });
  place.report('pageRequests', { ...spreadOf([ours.requests]), ours });
  await Promise.all([browser.close(), ui.stop(), removeAll(storageClass)]);
}
