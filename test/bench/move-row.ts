// How long an application is down for a move of 2 GiB in 20,000 files, over the time of the first pass.
import { waitFor } from '../lab/index.ts';
import { gone } from '../support/api.ts';
import { succeeds } from '../support/lives.ts';
import { moveIs, startApp } from '../support/moves.ts';
import { sh } from '../support/nodes.ts';
import { bound, deleteVolume, makeClass, namesIn } from '../support/storage.ts';
import { CHANGE_FILES, FILES, fillWithFiles } from './backup-rows.ts';
import { spreadOf } from './measure.ts';
import { dropCaches } from './place.ts';

// Until it is told to end, it notes the longest time in which a file did not grow.
const WATCH_GAP = `
import os, sys, time
size, last, longest = 0, time.monotonic(), 0
while not os.path.exists(sys.argv[1] + '.end'):
    now, seen = time.monotonic(), os.stat(sys.argv[1]).st_size
    if seen != size: size, last, longest = seen, now, max(longest, now - last)
    time.sleep(0.1)
print(longest)`;

export async function runMoveRow(place) {
  const { server, node, report } = place;
  const cleanups = [];
  const [old, fresh] = [await makeClass({}, { server }), await makeClass({}, { server })];
  const app = await startApp({ onTestFinished: (step) => cleanups.push(step) }, old, {
    size: '4Gi',
    hasTree: false,
    node,
  });
  await app.scale(0);
  await gone(app.pod);
  const volume = await bound(app.claim, old);
  await waitFor('the volume to be unmounted', () => namesIn(volume.dir).length === 2);
  await fillWithFiles(volume, FILES);
  await dropCaches(place);
  await app.scale(1);
  await app.advance();

  const gap = sh(node, 'python3 -c "$1" "$2"', WATCH_GAP, app.acks);
  const moving = succeeds(['move', app.word, '--class', fresh.name, '--restart-pods']);
  const slowly = { timeoutMs: 3_600_000 };
  await waitFor('the copy to begin', () => namesIn(fresh.dir).length > 0, { intervalMs: 100 });
  const begunMs = performance.now();
  await moveIs(app, 'copying', ({ message }) => /^(copying|verifying) \d/.test(message));
  await app.inData(`set -- .; ${CHANGE_FILES}`);
  await moveIs(
    app,
    'past its first pass',
    ({ phase, message }) => phase !== 'copying' || !/^(copying|verifying) \d/.test(message),
    slowly,
  );
  const fullSeconds = (performance.now() - begunMs) / 1000;
  await moving;
  await app.expectWhole();
  await sh(node, 'touch "$1.end"', app.acks);
  const downSeconds = Number(await gap);
  console.error(`down for ${downSeconds.toFixed(1)} s; the first pass took ${fullSeconds.toFixed(1)} s`);
  report('moveDowntime', spreadOf([downSeconds / fullSeconds]));
  const moved = await bound(app.claim, fresh);
  for (const step of cleanups) await step();
  await deleteVolume(moved);
  await succeeds(['trash', 'rm', old.name, volume.pv.metadata.name]);
}
