// The rows about claims. The controller is the image's, started on the node under test.
import { lendKubeconfig, startBeside } from '../support/beside.ts';
import { makeClass } from '../support/storage.ts';
import { stopController } from '../support/workloads.ts';
import { bindClaims, makeClaims, removeAll } from './claims.ts';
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

export const scaleKeys = ['scale', 'controllerMiB'];

const BATCH = 10;
const FEW = 100;
const MANY = 1000;
const FOREIGN = 5000;
// These skip mkfs, which is the same for each claim: it would double the time, and hide what grows.
const BLOCK = { volumeMode: 'Block' };

// The quickest mkfs that there is: the default one would write a whole journal.
const BARE = `mkdir "$1/$2"; for number in {1..${BATCH}}; do
  truncate -s 1G "$1/$2/$number"; mkfs.ext4 -q -m0 -O ^resize_inode -E nodiscard,assume_storage_prezeroed=1 "$1/$2/$number"
done`;

export function runProvisionRow(place) {
  return withOwnController(place, async ({ images }) => {
    const ours = () => provision(place, images, BATCH);
    const bare = async (round) =>
      scaled(await timeScript(place, BARE, place.plain, String(round)), 1 / BATCH);
    place.report('provision', summarise(await interleave(place.repeats, ours, bare), timeRatio));
  });
}

export function runScaleRows(place) {
  return withOwnController(place, async ({ images, blocks, foreign, controller }) => {
    const baseline = await provision(place, blocks, FEW, BLOCK);
    const ours = await provision(place, blocks, MANY, BLOCK);
    place.report('scale', summarise([{ ours, baseline }], timeRatio));
    if (!place.wants('controllerMiB')) return;
    await makeClaims(foreign, FOREIGN);
    const measure = async () => (await bindClaims(images, 1), residentMiB(place.node, controller.now.pid));
    const figures = [await measure(), await controller.restart().then(measure)];
    place.report('controllerMiB', { ...spreadOf(figures), value: Math.max(...figures) });
  });
}

async function provision(place, storageClass, count, spec?) {
  // The first claim mounts the share.
  await bindClaims(storageClass, 1, spec);
  return scaled(await timeWork(place, () => bindClaims(storageClass, count, spec)), 1 / count);
}

async function withOwnController({ node, server }, work) {
  const own = { server, reclaimPolicy: 'Retain' };
  const classes = {
    images: await makeClass({}, own),
    blocks: await makeClass({ volumePlugin: 'csi' }, own),
    foreign: await makeClass({}, { provisioner: 'example.com/other' }),
  };
  const controller = {
    now: undefined,
    async restart() {
      await this.now?.signal('TERM');
      const argv = ['tini', '-s', '--', 'loopnas', 'controller'];
      this.now = await startBeside(node, argv, await lendKubeconfig(node));
    },
  };
  const resume = await stopController();
  try {
    await controller.restart();
    await work({ ...classes, controller });
  } finally {
    await controller.now?.signal('TERM');
    for (const storageClass of Object.values(classes)) await removeAll(storageClass);
    await resume();
  }
}
