// Many pods that start at once, as after a power cut.
import { mount, mountJson, newTarget, PLUGIN_DIR, unmount } from '../support/nodes.ts';
import { bound, makeClass } from '../support/storage.ts';
import { bindClaims, removeAll } from './claims.ts';
import { interleave, summarise, timeRatio, timeScript } from './measure.ts';

const VOLUMES = 50;
const shim = `${PLUGIN_DIR}/loopnas~smb/smb`;

/** Makes a call for each run of `count` words, at once if `how` is `&`. One that fails ends the run. */
const callEach = (verb, count, how) => `
  shim=$1; shift
  call() { reply=$("$shim" ${verb} "$@"); [[ $reply == *Success* ]] || { echo "$reply" >&2; return 1; }; }
  while [ $# -gt 0 ]; do call "\${@:1:${count}}" ${how} calls+=($!); shift ${count}; done
  for pid in "\${calls[@]}"; do wait "$pid"; done`;

export async function runStormRow(place) {
  const { node, server } = place;
  const storageClass = await makeClass({}, { server, reclaimPolicy: 'Retain' });
  const claims = await bindClaims(storageClass, VOLUMES + 1);
  const [keeper, ...volumes] = await Promise.all(claims.map((claim) => bound(claim, storageClass)));
  // It keeps the share mounted.
  const path = await mount(node, keeper);
  const mountAll = (how) => async () => {
    const calls = volumes.map((volume) => [newTarget(), mountJson(volume)]);
    const sample = await timeScript(place, callEach('mount', 2, how), shim, ...calls.flat());
    await timeScript(place, callEach('unmount', 1, '&'), shim, ...calls.map(([target]) => target));
    return sample;
  };
  place.report(
    'mountStorm',
    summarise(await interleave(place.repeats, mountAll('&'), mountAll(';')), timeRatio),
  );
  await unmount(node, path);
  await removeAll(storageClass);
}
