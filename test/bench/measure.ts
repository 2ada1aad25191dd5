// Times work on a node, and counts what it asks of one server.
import { once } from 'node:events';
import { execa } from 'execa';
import { countFlushes, exec } from '../lab/index.ts';
import { sh } from '../support/nodes.ts';

export interface Sample {
  seconds: number;
  requests: number;
  bytes: number;
  /** Of the server's disk. */
  flushes: number;
  /** The part of the time in which the node's CPU was not idle. */
  busy: number;
}

// Counting from zero, since a mount that goes meanwhile takes its counts along.
const RESET = 'echo 0 > /proc/fs/cifs/Stats';
const MARK = 'read -r _ _ _ _ idle waiting _ < /proc/stat; echo "@@$EPOCHREALTIME $((idle + waiting))e-2@@"';
const STATS = 'cat /proc/fs/cifs/Stats';

/** Times a bash script on the node itself, so that reaching the node does not count. */
export function timeScript(place, script, ...args): Promise<Sample & { output: string }> {
  return sampling(place, () => bash(place, [RESET, MARK, script, MARK, STATS], args));
}

/** Times work that is driven from here. */
export function timeWork(place, work): Promise<Sample> {
  return sampling(place, async () => {
    const before = await bash(place, [RESET, MARK]);
    await work();
    return before + (await bash(place, [MARK, STATS]));
  });
}

async function bash({ node }, lines, args = []) {
  return (await exec(node, ['bash', '-ec', lines.join('\n'), 'bash', ...args], { stdin: 'ignore' })).stdout;
}

async function sampling({ server }, work) {
  // Or the server would write out the last sample's data during this one.
  await execa('sync', ['--file-system', server.shareDir]);
  const earlier = countFlushes(server.shareDir);
  const [, started, output, ended, stats] = (await work()).split('@@');
  const [seconds, idle] = ended.split(' ').map((figure, index) => figure - started.split(' ')[index]);
  const flushes = countFlushes(server.shareDir) - earlier;
  return { seconds, ...trafficIn(stats, server), flushes, busy: Math.max(0, 1 - idle / seconds), output };
}

// Appends and syncs until its input ends, and prints the longest that one took.
const WRITE = `
import os, select, sys, time
fd, longest = os.open(sys.argv[1], os.O_WRONLY | os.O_CREAT | os.O_APPEND), 0
os.write(2, b'.')
while not select.select([0], [], [], 0.1)[0]:
    started = time.monotonic()
    os.write(fd, bytes(4096)); os.fsync(fd)
    longest = max(longest, time.monotonic() - started)
print(longest)`;

/** The longest that a synced append to a file takes during `work`, in seconds. */
export async function watchPauses(node, file, work) {
  const writer = exec(node, ['python3', '-c', WRITE, file]);
  await once(writer.stderr, 'data');
  await work();
  writer.stdin.end();
  return Number((await writer).stdout);
}

/** Runs the two in turn, and lets each go first as often as the other. */
export async function interleave(repeats, ours, baseline) {
  const pairs = [];
  for (let round = 0; round < repeats; round++) {
    const early = round % 2 === 0 ? await baseline(round) : undefined;
    pairs.push({ ours: await ours(round), baseline: early ?? (await baseline(round)) });
  }
  return pairs;
}

/** Gives the pairs of `work(folder, round)` in a volume's `path` and in the baseline's folder. */
export function compare({ path, plain, repeats }, work, baseline = plain) {
  const inFolder = (folder) => (round) => work(folder, String(round));
  return interleave(repeats, inFolder(path), inFolder(baseline));
}

export const speedRatio = ({ ours, baseline }) => baseline.seconds / ours.seconds;
export const timeRatio = ({ ours, baseline }) => ours.seconds / baseline.seconds;

export function summarise(pairs, figureOf) {
  const figures = pairs.map(figureOf);
  return {
    ...spreadOf(figures),
    ours: medianSample(pairs.map(({ ours }) => ours)),
    baseline: medianSample(pairs.map(({ baseline }) => baseline)),
  };
}

export function spreadOf(figures) {
  return { value: median(figures), low: Math.min(...figures), high: Math.max(...figures) };
}

export function scaled(sample: Sample, factor): Sample {
  return { ...sampleOf((field) => sample[field] * factor), busy: sample.busy };
}

/** The resident memory of a process and of all below it. */
export async function residentMiB(node, pid) {
  const script = `
    tree() { echo "$1"; for child in $(pgrep -P "$1"); do tree "$child"; done; }
    ps -o rss= -p "$(tree "$1" | paste -sd,)"`;
  return sum((await sh(node, script, pid)).trim().split(/\s+/).map(Number)) / 1024;
}

function medianSample(samples): Sample {
  return sampleOf((field) => median(samples.map((sample) => sample[field])));
}

function sampleOf(figureOf): Sample {
  const fields = ['seconds', 'requests', 'bytes', 'flushes', 'busy'];
  return Object.fromEntries(fields.map((field) => [field, figureOf(field)]));
}

function median(numbers) {
  const sorted = numbers.toSorted((a, b) => a - b);
  return (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2;
}

function trafficIn(stats, { address }) {
  const count = (pattern) =>
    sum(
      stats
        .split(/^\d+\) /m)
        .filter((section) => section.startsWith(`\\\\${address}\\`))
        .flatMap((section) => [...section.matchAll(pattern)].map(([, number]) => Number(number))),
    );
  return { requests: count(/^SMBs: (\d+)/gm), bytes: count(/Bytes (?:read|written): (\d+)/g) };
}

const sum = (numbers) => numbers.reduce((total, number) => total + number, 0);
