// The rows about snapshots of a mounted volume. The server does not clone blocks.
import { existsSync, rmSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { execa } from 'execa';
import { exec, waitFor } from '../lab/index.ts';
import { enterAgent } from '../support/beside.ts';
import { mount, noTracesOf, otherThan, unmount } from '../support/nodes.ts';
import { copiesBeside, fillOnServer, snapshotOf } from '../support/snapshots.ts';
import { deleteVolume, login, makeClass, makeVolume, unique } from '../support/storage.ts';
import { interleave, spreadOf, summarise, timeRatio, timeScript, timeWork, watchPauses } from './measure.ts';

export const snapshotKeys = ['snapshotPause', 'snapshotPauseSmall', 'snapshotCopy'];

// In a virtual machine, memory that was freed a moment ago fills several times as fast as any other. Our
// copy begins only after its command has started, so the baseline waits about as long after the last removal.
const SETTLE_MS = 10_000;

const BARE_COPY = `
import os, sys
source, target = os.open(sys.argv[1], os.O_RDONLY), os.open(sys.argv[2], os.O_WRONLY | os.O_CREAT)
while os.copy_file_range(source, target, 1 << 30): pass
os.fsync(target)`;

export async function runSnapshotRows(place, keys, { repeats, report }) {
  const storageClass = await makeClass({}, { server: place.server });
  const withData = async (mebibytes, work) => {
    const volume = await makeVolume(storageClass, '10Gi');
    await fillOnServer(volume, mebibytes);
    const path = await mount(place.node, volume);
    await work({ ...place, repeats, volume, path });
    await unmount(place.node, path);
    await noTracesOf(place.node, storageClass, volume);
    await deleteVolume(volume);
  };
  if (keys.includes('snapshotPauseSmall'))
    await withData(200, async (mounted) => report('snapshotPauseSmall', place, await longestPause(mounted)));
  if (!keys.includes('snapshotPause') && !keys.includes('snapshotCopy')) return;
  await withData(2048, async (mounted) => {
    if (keys.includes('snapshotPause')) report('snapshotPause', place, await longestPause(mounted));
    if (keys.includes('snapshotCopy')) report('snapshotCopy', place, await copyTime(mounted));
  });
}

/** The command runs on the other node, since it would take this one's only CPU. */
async function snapshotBeside(node, { options }, name) {
  const env = { LOOPNAS_USERNAME: login.username, LOOPNAS_PASSWORD: login.password };
  const words = ['loopnas', 'snapshot', 'create', options.source, options.subDir, name];
  await exec(otherThan(node), [...(await enterAgent(otherThan(node), env)), ...words], { stdin: 'ignore' });
}

/** The figure is the worst of all repeats. */
async function longestPause({ node, repeats, volume, path }) {
  const pauses = [];
  for (let round = 0; round < repeats; round++) {
    const { name, dir } = snapshotOf(volume, unique('snap'));
    pauses.push(await watchPauses(node, `${path}/log`, () => snapshotBeside(node, volume, name)));
    rmSync(dir, { recursive: true });
  }
  return { ...spreadOf(pauses), value: Math.max(...pauses) };
}

/** From the request on the share to the whole snapshot, which leaves out the command's start. */
async function copyTime(mounted) {
  const { server, plain, repeats, volume } = mounted;
  const soon = (what, condition) => waitFor(what, condition, { intervalMs: 20 });
  const ours = async () => {
    const { name, dir } = snapshotOf(volume, unique('snap'));
    const taking = snapshotBeside(mounted.node, volume, name);
    let seconds;
    const sample = await timeWork(mounted, async () => {
      await soon('the request', () => copiesBeside(volume).some((entry) => entry.endsWith('.json')));
      const startedMs = performance.now();
      await soon('the snapshot', () => existsSync(dir));
      seconds = (performance.now() - startedMs) / 1000;
    });
    await taking;
    rmSync(dir, { recursive: true });
    return { ...sample, seconds };
  };
  await execa('dd', [
    'if=/dev/urandom',
    `of=${server.shareDir}/original`,
    'bs=1M',
    'count=2048',
    'conv=fsync',
  ]);
  const bare = async () => {
    await sleep(SETTLE_MS);
    const sample = await timeScript(mounted, 'python3 -c "$1" "$2/original" "$2/copy"', BARE_COPY, plain);
    rmSync(`${server.shareDir}/copy`);
    return sample;
  };
  return summarise(await interleave(repeats, ours, bare), timeRatio);
}
