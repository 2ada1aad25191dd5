// Each system call and page fault in User-Mode Linux is a few switches between the guest's process and its kernel's.
// On one processor that is three to four times as fast as across two, so each node is kept to one.
import { readFileSync } from 'node:fs';
import { readFile } from 'node:fs/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import { execa } from 'execa';
import { findPid, readStatus } from '../host/daemon.ts';
import { readIfPresent } from '../host/files.ts';
import { labName } from '../host/paths.ts';
import { nodeNames, type NodeName } from '../network/addresses.ts';

const WINDOW_MS = 500;
const MS_PER_TICK = 10;
/** A processor that is idle for this share of the time can take a node. */
const ROOM = 0.3;

/** Numbered labs take the processors in turn. */
export function firstProcessorOf(node: NodeName): number {
  const allowed = listAllowed();
  const labNumber = Number(/\d*$/.exec(labName)?.[0]);
  const stride = allowed.length > nodeNames.length ? nodeNames.length : 1;
  return allowed[(labNumber * stride + nodeNames.indexOf(node)) % allowed.length] ?? 0;
}

/** Does what the host's scheduler cannot, until the signal: moves a node that competes for its processor to an idle one. */
export async function spreadNodes(signal: AbortSignal): Promise<void> {
  while (!signal.aborted) {
    // At random times, or the nodes of several labs would all move at once.
    const idleSoFar = await measureIdle(WINDOW_MS * (1 + 2 * Math.random()));
    if (Math.max(...idleSoFar.values()) < ROOM) continue;

    const pids = (await Promise.all(nodeNames.map(findPid))).filter((pid) => pid !== undefined);
    const before = await Promise.all(pids.map(readUsage));
    const idle = await measureIdle(WINDOW_MS);
    const after = await Promise.all(pids.map(readUsage));
    const crowded = after.find(({ processor, busyTicks }, index) => {
      const share = ((busyTicks - (before[index]?.busyTicks ?? 0)) * MS_PER_TICK) / WINDOW_MS;
      return (idle.get(processor) ?? 1) < 0.1 && share > 0.15 && share < 0.7;
    });
    const [idlest, room] = [...idle].toSorted(([, a], [, b]) => b - a)[0] ?? [0, 0];
    if (crowded && room >= ROOM) await move(crowded.pid, idlest);
  }
}

/** For each processor that we may use, the share of that time for which it is idle. */
async function measureIdle(ms: number): Promise<Map<number, number>> {
  const before = await readIdleTicks();
  await sleep(ms);
  const after = await readIdleTicks();
  const shareOf = (one: number): number =>
    (((after.get(one) ?? 0) - (before.get(one) ?? 0)) * MS_PER_TICK) / ms;
  return new Map(listAllowed().map((processor) => [processor, shareOf(processor)]));
}

function listAllowed(): number[] {
  const ranges = /^Cpus_allowed_list:\s*(.*)/m.exec(readFileSync('/proc/self/status', 'utf8'))?.[1] ?? '0';
  return ranges.split(',').flatMap((range) => {
    const [first = 0, last = first] = range.split('-').map(Number);
    return Array.from({ length: last - first + 1 }, (_, index) => first + index);
  });
}

async function readIdleTicks(): Promise<Map<number, number>> {
  const rows = (await readFile('/proc/stat', 'utf8')).matchAll(/^cpu(\d+) \d+ \d+ \d+ (\d+) (\d+)/gm);
  return new Map(
    [...rows].map(([, processor, idle, ioWait]) => [Number(processor), Number(idle) + Number(ioWait)]),
  );
}

/** The guest's processes are children of its kernel. */
async function readUsage(pid: number): Promise<{ pid: number; processor: number; busyTicks: number }> {
  const children = (await readIfPresent(`/proc/${pid}/task/${pid}/children`))?.match(/\d+/g) ?? [];
  const statuses = await Promise.all([String(pid), ...children].map(readStatus));
  const busyTicks = statuses.reduce((sum, status) => sum + (status?.busyTicks ?? 0), 0);
  return { pid, processor: Number(statuses[0]?.processor), busyTicks };
}

/** The kernel goes first, so that new processes start in the right place. Any may have ended meanwhile. */
async function move(pid: number, processor: number): Promise<void> {
  const script =
    'taskset -apc $1 $2 && for child in $(cat /proc/$2/task/$2/children); do taskset -pc $1 $child; done';
  await execa('sh', ['-c', script, 'sh', String(processor), String(pid)], { reject: false, stdio: 'ignore' });
}
