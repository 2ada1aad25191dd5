// restic leaves its lock behind when it is killed, and itself takes one for stale only after half an hour.
import { createHash } from 'node:crypto';
import { readFileSync, readlinkSync } from 'node:fs';
import * as z from 'zod';
import { unlessProblem } from '../base/errors.ts';
import type { Restic } from './restic.ts';

const STALE_MS = 30 * 60_000;

const lockSchema = z.object({ time: z.string(), hostname: z.string() });

/** The name in a mover's locks. */
export function moverHostName(clusterUid: string, orderUid: string): string {
  return `loopnas-${clusterUid.slice(0, 8)}-${orderUid}`;
}

/** The name in a command's locks. It is the same only for processes that see each other, so restic's own rule holds. */
export function commandHostName(): string {
  const startOfInit = readFileSync('/proc/1/stat', 'utf8').split(') ').at(-1)?.split(' ')[19];
  const place = [
    readFileSync('/proc/sys/kernel/random/boot_id', 'utf8'),
    readlinkSync('/proc/self/ns/pid'),
    startOfInit,
  ];
  return `loopnas-command-${createHash('sha256').update(place.join()).digest('hex').slice(0, 16)}`;
}

/**
 * Removes the locks that restic takes for stale, and those whose host is known to have ended. `hasEnded` is asked
 * after the locks were listed, so a run that begins meanwhile is not mistaken for one that is over.
 */
export async function clearStaleLocks(
  restic: Restic,
  hasEnded: (hostName: string) => Promise<boolean>,
  signal: AbortSignal,
): Promise<void> {
  const ownName = commandHostName();
  const names = new Set<string>();
  for (const id of (await restic.run(['list', 'locks'], { signal })).lines.filter((line) =>
    /^[\da-f]{64}$/.test(line),
  )) {
    // A living run replaces its lock every few minutes.
    const reading = restic.run(['cat', 'lock', id], { signal });
    const { lines = ['null'] } = (await unlessProblem(['damaged', 'unsupported'], reading)) ?? {};
    const lock = lockSchema.safeParse(JSON.parse(lines.join(''))).data;
    if (!lock) continue;
    if (lock.hostname === ownName || Date.now() - Date.parse(lock.time) > STALE_MS) names.add(ownName);
    else if (await hasEnded(lock.hostname)) names.add(lock.hostname);
  }
  // Under the name of a host that has ended, and with none of its processes in sight, restic finds its locks stale.
  for (const lockAs of names) await restic.run(['unlock'], { signal, lockAs, isAlone: lockAs !== ownName });
}
