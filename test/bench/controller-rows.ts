// The rows about claims. The controller is the image's, started on the node under test.
import { lendKubeconfig, startBeside } from '../support/beside.ts';
import { makeClass } from '../support/storage.ts';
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

export const controllerKeys = ['provision', 'scale', 'controllerMiB'];

const FEW = 100;
const MANY = 1000;
const FOREIGN = 5000;
// These skip mkfs, which is the same for each claim: it would double the time, and hide what grows.
const BLOCK = { volumeMode: 'Block' };

// The quickest mkfs that there is: the default one would write a whole journal.
const BARE = `mkdir "$1/$2"; for number in {1..${FEW}}; do
  truncate -s 1G "$1/$2/$number"; mkfs.ext4 -q -m0 -O ^resize_inode -E nodiscard,assume_storage_prezeroed=1 "$1/$2/$number"
done`;

export async function runControllerRows(place, keys, { longRepeats, report }) {
  const { node, server, plain } = place;
  const start = async () =>
    startBeside(node, ['tini', '-s', '--', 'loopnas', 'controller'], await lendKubeconfig(node));
  const [images, blocks] = await Promise.all(
    [{}, { volumePlugin: 'csi' }].map((parameters) =>
      makeClass(parameters, { server, reclaimPolicy: 'Retain' }),
    ),
  );
  const provision = async (storageClass, count, spec?) => {
    // The first claim mounts the share.
    await bindClaims(storageClass, 1, spec);
    return scaled(await timeWork(place, () => bindClaims(storageClass, count, spec)), 1 / count);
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
      const foreign = await makeClass({}, { provisioner: 'example.com/other' });
      await makeClaims(foreign, FOREIGN);
      await bindClaims(images, 1);
      const afterWatching = await residentMiB(node, controller.pid);
      await controller.signal('TERM');
      controller = await start();
      await bindClaims(images, 1);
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
