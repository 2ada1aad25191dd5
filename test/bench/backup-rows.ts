// The rows about backups of a mounted volume of 100 GiB, which holds 2 GiB. The baseline is bare restic on the pod's mount.
import { randomBytes } from 'node:crypto';
import { mkdirSync, mkdtempSync, rmdirSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { execa } from 'execa';
import { exec } from '../lab/index.ts';
import { backUp, makeRepository, noMoverLeft, REPOSITORY_PASSWORD } from '../support/backups.ts';
import { enterAgent } from '../support/beside.ts';
import { mount, sh, unmount } from '../support/nodes.ts';
import { deleteVolume, GiB, imageOf, makeClass, makeVolume } from '../support/storage.ts';
import { interleave, spreadOf, summarise, timeRatio, timeWork, watchPauses } from './measure.ts';
import { dropCaches } from './place.ts';

const growthKeys = ['backupTimeGrowth', 'backupMemoryGrowth'];
export const backupKeys = ['backupFirst', 'backupRead', 'backupSent', 'backupPause', ...growthKeys];

const DATA_BYTES = 2 * GiB;
export const FILES = 20_000;
const FILES_PER_FOLDER = 100;
/** Gives one file of each folder in `$1` new content. */
export const CHANGE_FILES =
  'for file in "$1"/*/0; do head -c "$(stat -c %s "$file")" /dev/urandom > "$file"; done; sync -f "$1"';

// Until its input ends, it notes the most memory that each of a backup's processes has had. It prints their sum.
const WATCH_MEMORY = `
import re, select, subprocess
peaks = {}
while not select.select([0], [], [], 2)[0]:
    for pid in subprocess.run(['pgrep', '-f', '^(node .*loopnas mover|restic .*backup)'], capture_output=True).stdout.split():
        try: peaks[pid] = int(re.search(r'VmHWM:\\s*(\\d+)', open(b'/proc/' + pid + b'/status').read())[1])
        except (OSError, TypeError): pass
print(sum(peaks.values()) / 1024)`;

export async function runBackupRows(place) {
  const { wants, report } = place;
  const usual = await withFiles(place, FILES, async (mounted) => {
    if (!wants('backupRead', 'backupSent', 'backupPause')) return;
    for (const [key, result] of Object.entries(await afterChanges(mounted))) report(key, result);
  });
  report('backupFirst', summarise(usual, timeRatio));
  if (!wants(...growthKeys)) return;
  const tenfold = await withFiles(place, 10 * FILES, () => undefined);
  const growthOf = (field) => (pair, round) =>
    pair.ours[field] / usual[round].ours[field] / (pair.baseline[field] / usual[round].baseline[field]);
  report('backupTimeGrowth', summarise(tenfold, growthOf('seconds')));
  report('backupMemoryGrowth', spreadOf(tenfold.map(growthOf('memoryMiB'))));
  console.error(
    `MiB of ours and of bare restic: ${[usual, tenfold].map(([{ ours, baseline }]) => `${Math.round(ours.memoryMiB)}, ${Math.round(baseline.memoryMiB)}`).join('; ')}`,
  );
}

/** Gives the pairs of first runs, each into an empty repository. `then` goes on with the last of ours. */
async function withFiles(place, count, then) {
  const { node, server, repeats } = place;
  const cleanups = [];
  const context = { onTestFinished: (step) => cleanups.unshift(step) };
  const repository = await makeRepository(context, 'rest', { packMiB: 16 });
  const volume = await makeVolume(await makeClass(repository.parameters, { server }), '100Gi');
  await fillWithFiles(volume, count);
  const path = await mount(node, volume);
  const firstRun = (target, work) => async () => {
    await execa('rm', ['-rf', target.dir]);
    await target.restic('init');
    await dropCaches(place);
    await sh(node, 'echo 3 > /proc/sys/vm/drop_caches');
    const memory = exec(node, ['python3', '-c', WATCH_MEMORY]);
    const sample = await timeWork(place, work);
    memory.stdin.end();
    return { ...sample, memoryMiB: Number((await memory).stdout) };
  };
  const other = await makeRepository(context, 'rest');
  const enter = await enterAgent(node, { ...other.values, RESTIC_PASSWORD: REPOSITORY_PASSWORD });
  const bare = () =>
    exec(node, [...enter, 'restic', 'backup', '--quiet', '--cache-dir=/tmp/bench', path], {
      stdin: 'ignore',
    });
  const pairs = await interleave(
    repeats,
    firstRun(repository, () => backUp(volume)),
    firstRun(other, bare),
  );
  await then({ ...place, repository, volume, path });
  await noMoverLeft(node);
  await unmount(node, path);
  await deleteVolume(volume);
  for (const step of cleanups) await step();
  return pairs;
}

/** Both figures are in percent of the data. */
async function afterChanges(mounted) {
  const { node, repository, volume, path } = mounted;
  await sh(node, CHANGE_FILES, path);
  const storedBytes = async () => parseInt((await execa('du', ['-sb', repository.dir])).stdout);
  const before = await storedBytes();
  let ours;
  const pause = await watchPauses(
    node,
    `${path}/log`,
    async () => (ours = await timeWork(mounted, () => backUp(volume))),
  );
  const percent = (bytes) => spreadOf([(100 * bytes) / DATA_BYTES]);
  return {
    backupRead: { ...percent(ours.bytes), ours },
    backupSent: percent((await storedBytes()) - before),
    backupPause: spreadOf([pause]),
  };
}

/** On the server, which is far quicker than a node. */
export async function fillWithFiles(volume, count) {
  const root = mkdtempSync(`${tmpdir()}/loopnas-bench-`);
  await execa('mount', ['-o', 'loop,noinit_itable', imageOf(volume), root]);
  try {
    for (let index = 0; index < count; index++) {
      const folder = `${root}/${Math.floor(index / FILES_PER_FOLDER)}`;
      if (index % FILES_PER_FOLDER === 0) mkdirSync(folder);
      writeFileSync(`${folder}/${index % FILES_PER_FOLDER}`, randomBytes(Math.floor(DATA_BYTES / count)));
    }
  } finally {
    await execa('umount', [root]);
    rmdirSync(root);
  }
}
