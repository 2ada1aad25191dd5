// The rows about snapshots of a mounted volume. The server does not clone blocks.
import { once } from 'node:events';
import { existsSync, rmSync } from 'node:fs';
import { execa } from 'execa';
import { exec, waitFor } from '../lab/index.ts';
import { mount, noTracesOf, otherThan, sh, unmount } from '../support/nodes.ts';
import { copiesBeside, fillOnServer, snapshotOf } from '../support/snapshots.ts';
import { deleteVolume, makeClass, makeVolume, unique } from '../support/storage.ts';
import { interleave, spreadOf, summarise, timeRatio, timeScript, timeWork, watchPauses } from './measure.ts';
import { commandOn, dropCaches } from './place.ts';

const busyKeys = ['snapshotBusy', 'snapshotBusyPause'];
export const snapshotKeys = ['snapshotPause', 'snapshotPauseSmall', 'snapshotCopy', ...busyKeys];

const DATA_MIB = { small: 32, usual: 384 };

// Until its input ends it overwrites the volume's data, 1 MiB at a time and with no rest. It prints the longest that one took.
const OVERWRITE = `
import os, random, select, sys, time
fd, data, longest = os.open(sys.argv[1], os.O_WRONLY), os.urandom(1 << 20), 0
os.write(2, b'.')
while not select.select([0], [], [], 0)[0]:
    started = time.monotonic()
    os.pwrite(fd, data, random.randrange(${DATA_MIB.usual}) << 20); os.fsync(fd)
    longest = max(longest, time.monotonic() - started)
print(longest)`;

const BARE_COPY = `
import os, sys
source, target = os.open(sys.argv[1], os.O_RDONLY), os.open(sys.argv[2], os.O_WRONLY | os.O_CREAT)
while os.copy_file_range(source, target, 1 << 30): pass
os.fsync(target)`;

export async function runSnapshotRows(place) {
  const { node, server, wants, report } = place;
  const storageClass = await makeClass({}, { server });
  const withData = async (mebibytes, work) => {
    const volume = await makeVolume(storageClass, '10Gi');
    await fillOnServer(volume, mebibytes);
    const path = await mount(node, volume);
    await work({ ...place, volume, path });
    await unmount(node, path);
    await noTracesOf(node, storageClass, volume);
    await deleteVolume(volume);
  };
  const pauseIn = async (mounted) =>
    spreadOf([await watchPauses(node, `${mounted.path}/log`, () => timeSnapshot(mounted))]);
  if (wants('snapshotPauseSmall'))
    await withData(DATA_MIB.small, async (mounted) => report('snapshotPauseSmall', await pauseIn(mounted)));
  await withData(DATA_MIB.usual, async (mounted) => {
    if (wants('snapshotPause')) report('snapshotPause', await pauseIn(mounted));
    if (wants('snapshotCopy', ...busyKeys)) await compareCopies(mounted);
  });
}

/** Each idle snapshot is in two pairs: with a bare copy, and with one under a writer. */
async function compareCopies(mounted) {
  const { server, plain, repeats, wants, report } = mounted;
  const original = `of=${server.shareDir}/original`;
  await execa('dd', ['if=/dev/urandom', original, 'bs=1M', `count=${DATA_MIB.usual}`]);
  const bare = async () => {
    await dropCaches(mounted);
    const sample = await timeScript(mounted, 'python3 -c "$1" "$2/original" "$2/copy"', BARE_COPY, plain);
    rmSync(`${server.shareDir}/copy`);
    return sample;
  };
  const busyPairs = [];
  const idle = async () => {
    const baseline = await timeSnapshot(mounted);
    if (wants(...busyKeys)) busyPairs.push({ baseline, ours: await underWriter(mounted) });
    return baseline;
  };
  report('snapshotCopy', summarise(await interleave(repeats, idle, bare), timeRatio));
  if (!wants(...busyKeys)) return;
  report('snapshotBusy', summarise(busyPairs, timeRatio));
  const pauses = spreadOf(busyPairs.map(({ ours }) => ours.pause));
  report('snapshotBusyPause', { ...pauses, value: pauses.high });
}

async function underWriter(mounted) {
  let writer;
  const sample = await timeSnapshot(mounted, () => {
    writer = exec(mounted.node, ['python3', '-c', OVERWRITE, `${mounted.path}/filler`]);
    return once(writer.stderr, 'data');
  });
  writer.stdin.end();
  return { ...sample, pause: Number((await writer).stdout) };
}

/**
 * From the request on the share to the whole snapshot, which leaves out the command's start. That runs on the other
 * node, since it would take this one's only CPU.
 */
async function timeSnapshot(mounted, prepare?) {
  const { node, volume } = mounted;
  const soon = (what, condition) => waitFor(what, condition, { intervalMs: 20 });
  const { name, dir } = snapshotOf(volume, unique('snap'));
  const words = ['snapshot', 'create', volume.options.source, volume.options.subDir, name];
  const argv = [...(await commandOn(otherThan(node))), ...words];
  await dropCaches(mounted);
  await prepare?.();
  let seconds;
  const watch = async () => {
    await soon('the request', () => copiesBeside(volume).some((entry) => entry.endsWith('.json')));
    const startedMs = performance.now();
    await soon('the snapshot', () => existsSync(dir));
    seconds = (performance.now() - startedMs) / 1000;
  };
  const sample = await timeWork(mounted, () => Promise.all([watch(), sh(otherThan(node), '"$@"', ...argv)]));
  rmSync(dir, { recursive: true });
  return { ...sample, seconds };
}
