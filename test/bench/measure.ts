// Times work on a node, and counts what it asks of one server.
import { once } from 'node:events';
import { exec } from '../lab/index.ts';
import { sh } from '../support/nodes.ts';

export interface Sample {
  seconds: number;
  requests: number;
  bytes: number;
}

// Counting from zero, since a mount that goes meanwhile takes its counts along.
const RESET = 'echo 0 > /proc/fs/cifs/Stats';
const STATS = 'cat /proc/fs/cifs/Stats';

/** Times a bash script on the node itself, so that reaching the node does not count. */
export async function timeScript({ node, server }, script, ...args): Promise<Sample & { output: string }> {
  const mark = 'echo "@@$EPOCHREALTIME@@"';
  const whole = [RESET, mark, script, mark, STATS].join('\n');
  const { stdout } = await exec(node, ['bash', '-ec', whole, 'bash', ...args], { stdin: 'ignore' });
  const [, started, output, ended, stats] = stdout.split('@@');
  return { seconds: ended - started, ...trafficIn(stats, server), output };
}

/** Times work that is driven from here. */
export async function timeWork({ node, server }, work): Promise<Sample> {
  await sh(node, RESET);
  const startedMs = performance.now();
  await work();
  const seconds = (performance.now() - startedMs) / 1000;
  return { seconds, ...trafficIn(await sh(node, STATS), server) };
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

export function scaled({ seconds, requests, bytes }: Sample, factor): Sample {
  return { seconds: seconds * factor, requests: requests * factor, bytes: bytes * factor };
}

/** The resident memory of a process and of all below it. */
export async function residentMiB(node, pid) {
  const script = `
    tree() { echo "$1"; for child in $(pgrep -P "$1"); do tree "$child"; done; }
    ps -o rss= -p "$(tree "$1" | paste -sd,)"`;
  return sum((await sh(node, script, pid)).trim().split(/\s+/).map(Number)) / 1024;
}

function medianSample(samples): Sample {
  const of = (key) => median(samples.map((sample) => sample[key]));
  return { seconds: of('seconds'), requests: of('requests'), bytes: of('bytes') };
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
