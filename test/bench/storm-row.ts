// Many pods that start at once, as after a power cut.
import { mount, mountJson, newTarget, PLUGIN_DIR, sh, unmount } from '../support/nodes.ts';
import { bound, makeClass } from '../support/storage.ts';
import { bindClaims, removeAll } from './claims.ts';
import { interleave, summarise, timeRatio, timeScript } from './measure.ts';

export const STORM_DELAY_MS = 5;
const VOLUMES = 50;
const shim = `${PLUGIN_DIR}/loopnas~smb/smb`;

// On a slow host the last mounts outlast the agent's deadline. Those are asked for again, as the kubelet
// would, and each such call prints a line. Any other failure ends the run.
const MOUNT_ALL = `
  shim=$1; shift
  mount_one() {
    for _ in 1 2 3 4 5; do
      reply=$("$shim" mount "$1" "$2")
      case $reply in *Success*) return ;; *'not done after'*) echo late ;; *) break ;; esac
    done
    echo "$reply" >&2
    return 1
  }
  while [ $# -gt 0 ]; do mount_one "$1" "$2" & calls+=($!); shift 2; done
  for call in "\${calls[@]}"; do wait "$call"; done`;
const UNMOUNT_ALL = `
  shim=$1; shift
  for target; do
    reply=$("$shim" unmount "$target")
    case $reply in *Success*) ;; *) echo "$reply" >&2; exit 1 ;; esac
  done`;

export async function runStormRow(place, { longRepeats, report }) {
  const { node, server } = place;
  const storageClass = await makeClass({}, { server, reclaimPolicy: 'Retain' });
  const claims = await bindClaims(storageClass, VOLUMES + 1);
  const [keeper, ...volumes] = await Promise.all(claims.map((claim) => bound(claim, storageClass)));
  // It keeps the share mounted, which would otherwise be most of the time for one alone.
  const path = await mount(node, keeper);
  const mountAll = (some) => async () => {
    const calls = some.map((volume) => [newTarget(), mountJson(volume)]);
    const sample = await timeScript(place, MOUNT_ALL, shim, ...calls.flat());
    await sh(node, UNMOUNT_ALL, shim, ...calls.map(([target]) => target));
    return sample;
  };
  const pairs = await interleave(longRepeats, mountAll(volumes), mountAll(volumes.slice(0, 1)));
  const lateCalls = Math.max(...pairs.map(({ ours }) => ours.output.match(/late/g)?.length ?? 0));
  report('mountStorm', place, { ...summarise(pairs, timeRatio), lateCalls });
  await unmount(node, path);
  await removeAll(storageClass);
}
