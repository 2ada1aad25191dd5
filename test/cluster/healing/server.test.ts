// @module-tag long
// A NAS that comes back changed.
import { mkdirSync, renameSync, rmSync } from 'node:fs';
import { execa } from 'execa';
import { expect, test } from 'vitest';
import { nodeNames, waitFor } from '../../lab/index.ts';
import { eventOf, eventsOf, gone, remove } from '../../support/api.ts';
import { acknowledgedTo, foundBy, startWriters } from '../../support/controllers.ts';
import { deletePods, inPod, makePod, running, runPod } from '../../support/pods.ts';
import {
  bound,
  handOver,
  makeClaim,
  makeClass,
  makeVolume,
  namesIn,
  ownServer,
} from '../../support/storage.ts';
import { agentOn } from '../../support/workloads.ts';

const AWAY = /is empty or missing, as when a NAS has not mounted its disks/;

/** Waits until the pods of an app, be they old or new, have had further writes acknowledged. */
async function writingAgain(app) {
  const count = async () => (await Promise.all((await app.pods()).map(acknowledgedTo))).flat().length;
  let last = await count();
  await waitFor(
    'further writes',
    async () => {
      const [before, now] = [last, await count()];
      last = now;
      return now > before;
    },
    { intervalMs: 4000 },
  );
}

test('a NAS that answers before it has its disks counts as away', async (context) => {
  const server = await ownServer(context);
  const classOf = (parameters) => makeClass(parameters, { server });
  const [images, folders] = await Promise.all([
    classOf({}),
    classOf({ volumeType: 'directory', volumePlugin: 'csi' }),
  ]);
  const [doomed, folder, busy] = await Promise.all(
    [images, folders, images].map((each) => makeVolume(each, '64Mi')),
  );
  const [app, idle] = await Promise.all([
    startWriters('Deployment', 'node1', busy),
    Promise.all(
      nodeNames.map(async (node) =>
        runPod(
          node,
          { data: await makeVolume(images, '64Mi') },
          { script: 'echo before > /data/file; sync' },
        ),
      ),
    ),
  ]);
  await execa('touch', [`${folder.dir}/photo`]);
  const old = await app.writing();
  const acknowledged = await acknowledgedTo(old[0]);

  // One source is an empty mount point, and the other is missing.
  const disks = `${server.shareDir}-disks`;
  await server.stop();
  renameSync(server.shareDir, disks);
  mkdirSync(images.dir, { recursive: true });
  handOver(server.shareDir);
  await server.start();

  await remove(doomed.claim);
  const [early, pending] = await Promise.all([makePod('node2', { data: folder }), makeClaim(images, '16Mi')]);
  for (const object of [doomed.pv, early, pending]) await eventOf(object, AWAY);
  for (const node of nodeNames) {
    const isSaid = (line) => line.includes(images.source) && AWAY.test(line);
    await waitFor(`${node} to notice`, async () =>
      (await (await agentOn(node)).log()).split('\n').some(isSaid),
    );
  }
  expect([namesIn(images.dir), namesIn(folders.dir)]).toEqual([[], []]);

  await server.stop();
  rmSync(server.shareDir, { recursive: true });
  renameSync(disks, server.shareDir);
  await server.start();

  await writingAgain(app);
  expect(await foundBy((await app.pods())[0])).toEqual(expect.arrayContaining(acknowledged));
  for (const pod of idle) {
    expect(await inPod(pod, 'echo after >> /data/file; sync /data/file; cat /data/file')).toBe(
      'before\nafter',
    );
    expect((await eventsOf(pod)).map(({ reason }) => reason)).not.toContain('VolumeStopped');
  }
  expect(await inPod(await running(early), 'ls /data')).toBe('photo');
  await bound(pending, images);
  await gone(doomed.pv);
  expect(namesIn(images.dir)).not.toContain(doomed.options.subDir);
  await Promise.all([deletePods(early, ...idle), app.remove()]);
});
