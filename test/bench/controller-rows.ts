// The rows about claims. The controller is the image's, started on the node under test.
import PQueue from 'p-queue';
import { waitFor } from '../lab/index.ts';
import { get, list, remove } from '../support/api.ts';
import { makeClaim, makeClass } from '../support/storage.ts';
import { lendKubeconfig, startBeside } from '../support/workloads.ts';
import {
  interleave,
  residentMiB,
  scaled,
  spreadOf,
  summarise,
  timeRatio,
  timeScript,
  timeWork,
} from './measure.ts';

export const controllerKeys = ['provision', 'scale', 'controllerMiB'];

const FEW = 100;
const MANY = 1000;
const FOREIGN = 5000;
// These skip mkfs, which is the same for each claim: it would double the time, and hide what grows.
const BLOCK = { volumeMode: 'Block' };
const PATIENCE = { timeoutMs: 600_000, intervalMs: 100 };

// The quickest mkfs that there is: the default one would write a whole journal.
const BARE = `mkdir "$1/$2"; for number in {1..${FEW}}; do
  truncate -s 1G "$1/$2/$number"; mkfs.ext4 -q -m0 -O ^resize_inode -E nodiscard,assume_storage_prezeroed=1 "$1/$2/$number"
done`;

export async function runControllerRows(place, keys, { longRepeats, report }) {
  const { node, server, plain } = place;
  const start = async () =>
    startBeside(node, ['tini', '-s', '--', 'loopnas', 'controller'], await lendKubeconfig(node));
  // Retained, so that clearing up costs the controller nothing.
  const [images, blocks] = await Promise.all(
    [{}, { volumePlugin: 'csi' }].map((parameters) =>
      makeClass(parameters, { server, reclaimPolicy: 'Retain' }),
    ),
  );
  const provision = async (storageClass, count, spec?) => {
    // The first claim mounts the share.
    await bindAll(storageClass, 1, spec);
    return scaled(await timeWork(place, () => bindAll(storageClass, count, spec)), 1 / count);
  };
  const provisionImages = async () => {
    const sample = await provision(images, FEW);
    await removeAll(images);
    return sample;
  };
  const bare = async (round) => scaled(await timeScript(place, BARE, plain, String(round)), 1 / FEW);

  let controller = await start();
  try {
    if (keys.includes('provision'))
      report('provision', place, summarise(await interleave(longRepeats, provisionImages, bare), timeRatio));
    if (!keys.includes('scale') && !keys.includes('controllerMiB')) return;
    const baseline = await provision(blocks, FEW, BLOCK);
    const ours = await provision(blocks, MANY, BLOCK);
    if (keys.includes('scale')) report('scale', place, summarise([{ ours, baseline }], timeRatio));
    if (keys.includes('controllerMiB')) {
      const foreign = await makeForeignClaims();
      await bindAll(images, 1);
      const afterWatching = await residentMiB(node, controller.pid);
      await controller.signal('TERM');
      controller = await start();
      await bindAll(images, 1);
      const figures = [afterWatching, await residentMiB(node, controller.pid)];
      report('controllerMiB', place, { ...spreadOf(figures), value: Math.max(...figures) });
      await controller.signal('TERM');
      await removeAll(foreign);
    }
  } finally {
    await controller.signal('TERM');
    for (const storageClass of [images, blocks]) await removeAll(storageClass);
  }
}

async function bindAll(storageClass, count, spec?) {
  for (const claim of await inParallel(Array(count).fill(storageClass), (each) =>
    makeClaim(each, '1Gi', spec),
  ))
    await waitFor('a claim to bind', async () => (await get(claim)).status.phase === 'Bound', PATIENCE);
}

async function makeForeignClaims() {
  const foreign = await makeClass({}, { provisioner: 'example.com/other' });
  await inParallel(Array(FOREIGN).fill(foreign), (each) => makeClaim(each));
  return foreign;
}

async function removeAll({ name }) {
  for (const kind of ['PersistentVolumeClaim', 'PersistentVolume']) {
    const left = async () => (await list(kind)).filter(({ spec }) => spec.storageClassName === name);
    await inParallel(await left(), (object) => remove(object));
    await waitFor(`each ${kind} to go`, async () => (await left()).length === 0, {
      ...PATIENCE,
      intervalMs: 1000,
    });
  }
}

function inParallel(items, work) {
  return new PQueue({ concurrency: 8 }).addAll(items.map((item) => () => work(item)));
}
