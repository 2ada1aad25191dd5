import { existsSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { Command, InvalidArgumentError } from 'commander';
import { AttachmentRecords, isLive } from '../agent/devices/attachments.ts';
import { Problem } from '../base/errors.ts';
import { formatBytes } from '../base/quantity.ts';
import { readLoopTraffic, readShareTraffic, type ShareTraffic, type Traffic } from '../linux/io-stats.ts';
import { runDirOption } from './support/node-options.ts';
import { outputOption, printTable } from './support/output.ts';

interface Reading {
  atMs: number;
  shares: Map<string, ShareTraffic>;
  /** By holder id, so that a remount starts a new series. */
  volumes: Map<string, { claim: string; share: string; traffic: Traffic }>;
}

interface Interval {
  time: string;
  seconds: number;
  shares: ({ share: string; reconnects: number } & Rates<Omit<ShareTraffic, 'reconnects'>>)[];
  volumes: ({ claim: string; share: string } & Rates<Traffic>)[];
}

type Rates<T> = { [K in keyof T & string as `${K}PerSecond`]: number };

const WHERE_TO_RUN = `
Run it in the agent's pod on the node that you want to see:
  kubectl loopnas --on NODE stat 2`;

export const command = new Command('stat')
  .summary("show the I/O of this node's shares and volumes")
  .description(
    "Show bytes and operations a second for this node's shares and volumes, from the kernel's counters. With -o json, each report is one line.",
  )
  .argument('[interval]', 'seconds between reports; with none, one report over one second', parsePositive)
  .argument('[count]', 'how many reports; with none, until interrupted', parsePositive)
  .addOption(runDirOption())
  .addOption(outputOption())
  .addHelpText('after', WHERE_TO_RUN)
  .action(run);

async function run(
  interval: number | undefined,
  count: number | undefined,
  { runDir, output }: { runDir: string; output: string },
): Promise<void> {
  if (!existsSync(runDir))
    throw new Problem('missing', `no agent has run here (there is no ${runDir}).${WHERE_TO_RUN}`);
  let before = read(runDir);
  for (let left = count ?? (interval ? Infinity : 1); left > 0; left--) {
    await sleep((interval ?? 1) * 1000);
    const after = read(runDir);
    const report = compare(before, after);
    if (output === 'json') console.log(JSON.stringify(report));
    else print(report);
    before = after;
  }
}

function read(runDir: string): Reading {
  const attachments = new AttachmentRecords(runDir).all().filter(isLive);
  const volumes = new Map(
    attachments.map(({ holderId, name, source, loop }) => [
      holderId,
      { claim: name, share: source, traffic: readLoopTraffic(loop) },
    ]),
  );
  return { atMs: performance.now(), shares: readShareTraffic(), volumes };
}

function compare(before: Reading, after: Reading): Interval {
  const seconds = (after.atMs - before.atMs) / 1000;
  const rates = <T extends object>(now: T, then: T = now): Rates<T> =>
    Object.fromEntries(
      Object.entries(now).map(([key, value]) => [
        `${key}PerSecond`,
        Math.max(0, Number(value) - Number(then[key as keyof T])) / seconds,
      ]),
    ) as Rates<T>;
  return {
    time: new Date().toISOString(),
    seconds,
    shares: [...after.shares].map(([share, { reconnects, ...traffic }]) => ({
      share,
      ...rates(traffic, before.shares.get(share)),
      reconnects,
    })),
    volumes: [...after.volumes].map(([id, { traffic, ...names }]) => ({
      ...names,
      ...rates(traffic, before.volumes.get(id)?.traffic),
    })),
  };
}

function print({ shares, volumes }: Interval): void {
  const cells = (rates: Rates<Traffic>): string[] => [
    formatBytes(rates.readBytesPerSecond),
    formatBytes(rates.writtenBytesPerSecond),
    rates.readsPerSecond.toFixed(1),
    rates.writesPerSecond.toFixed(1),
  ];
  printTable([
    ['SHARE OR CLAIM', 'READ/S', 'WRITTEN/S', 'READS/S', 'WRITES/S', 'OPENS/S', 'CLOSES/S', 'RECONNECTS'],
    ...shares.map((row) => [
      row.share,
      ...cells(row),
      row.opensPerSecond.toFixed(1),
      row.closesPerSecond.toFixed(1),
      String(row.reconnects),
    ]),
    ...volumes.map((row) => [row.claim, ...cells(row)]),
  ]);
  console.log();
}

function parsePositive(text: string): number {
  if (Number(text) > 0 && Number(text) <= 1e6) return Number(text);
  throw new InvalidArgumentError('Use a number above 0.');
}
