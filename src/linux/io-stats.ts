import { existsSync, readFileSync } from 'node:fs';
import { readAttribute, type LoopDevice } from './loop.ts';

export interface Traffic {
  readBytes: number;
  writtenBytes: number;
  reads: number;
  writes: number;
}

export interface ShareTraffic extends Traffic {
  opens: number;
  closes: number;
  reconnects: number;
}

const CIFS_STATS = '/proc/fs/cifs/Stats';
const SECTOR_BYTES = 512;

/** Totals since the device was made, which may be before it had this image. */
export function readLoopTraffic(device: LoopDevice): Traffic {
  const [reads = 0, , readSectors = 0, , writes = 0, , writtenSectors = 0] = (
    readAttribute(device.name, 'stat') ?? ''
  )
    .split(/\s+/)
    .map(Number);
  return {
    readBytes: readSectors * SECTOR_BYTES,
    writtenBytes: writtenSectors * SECTOR_BYTES,
    reads,
    writes,
  };
}

export function readDiscardedBytes(device: LoopDevice): number {
  return Number(readAttribute(device.name, 'stat')?.split(/\s+/)[13] ?? 0) * SECTOR_BYTES;
}

export function hasRequestsInFlight(device: LoopDevice): boolean {
  return /[1-9]/.test(readAttribute(device.name, 'inflight') ?? '');
}

/** Totals for each `//server/share`, over all its mounts on this host. */
export function readShareTraffic(): Map<string, ShareTraffic> {
  return parseCifsStats(existsSync(CIFS_STATS) ? readFileSync(CIFS_STATS, 'utf8') : '');
}

export function parseCifsStats(text: string): Map<string, ShareTraffic> {
  const shares = new Map<string, ShareTraffic>();
  for (const section of text.split(/^\d+\) /m).slice(1)) {
    const name = (section.split(/[\t\n]/)[0] ?? '').replaceAll('\\', '/');
    if (name.endsWith('/IPC$')) continue;
    const count = (label: string): number =>
      Number(new RegExp(`\\b${label}: (\\d+)`).exec(section)?.[1] ?? 0);
    const failedConnects = Number(/TreeConnects: \d+ \w+ (\d+)/.exec(section)?.[1] ?? 0);
    const sum = shares.get(name);
    shares.set(name, {
      readBytes: (sum?.readBytes ?? 0) + count('Bytes read'),
      writtenBytes: (sum?.writtenBytes ?? 0) + count('Bytes written'),
      reads: (sum?.reads ?? 0) + count('Reads'),
      writes: (sum?.writes ?? 0) + count('Writes'),
      opens: (sum?.opens ?? 0) + count('Creates'),
      closes: (sum?.closes ?? 0) + count('Closes'),
      reconnects: (sum?.reconnects ?? 0) + Math.max(0, count('TreeConnects') - failedConnects - 1),
    });
  }
  return shares;
}
