// The loop driver takes a short write for a whole one, and each generation of the kernel's SMB client has
// its own way to report a failed write as a short one. This file says which it is, and what it needs.
import { release } from 'node:os';
import { isKernelAtLeast } from './kernel.ts';
import { callNow } from './libc.ts';
import { hasFilesystem } from './mount.ts';
import { attempt, LOCAL_LIMIT_MS } from './run.ts';

export interface CifsClient {
  /** It may send a write in parts, and say nothing when a later part fails. A write that goes as one request fails whole. */
  hidesFailedPart: boolean;
  /** A write whose send fails is reported only at the next flush, when it is too late to repeat it. */
  dropsFailedSend: boolean;
  /** On a `hard` mount it repeats a read or a write whose login is refused, without a pause, and nothing can end that. */
  neverGivesUp: boolean;
}

const CLIENTS = {
  /** Up to Linux 6.9. */
  beforeNetfs: { hidesFailedPart: true, dropsFailedSend: false, neverGivesUp: true },
  /** From 6.10 to 6.18.16. */
  netfsCollector: { hidesFailedPart: false, dropsFailedSend: true, neverGivesUp: false },
  /** From 6.18.17. The fault came in 6.18.53 and 7.2.7, and nothing shows whether a kernel has that change. */
  netfsSerial: { hidesFailedPart: true, dropsFailedSend: false, neverGivesUp: true },
  unknown: { hidesFailedPart: true, dropsFailedSend: true, neverGivesUp: false },
} satisfies Record<string, CifsClient>;

// Each is called through a pointer, so no compiler can inline it away.
const SYMBOL = {
  ownWrites: 'cifs_uncached_writev_complete',
  netfsWrites: 'cifs_issue_write',
  collector: 'netfs_write_collection_worker',
  serial: 'netfs_unbuffered_write_async',
};

/** What one SMB credit carries, so that a shortage of credits never splits it. */
export const ONE_CREDIT_BYTES = 65_536;

/** Goes by the kernel's functions, since vendors put new SMB clients into kernels with old numbers. */
export function identifyCifsClient(kernelRelease: string, symbols: string[]): CifsClient {
  if (symbols.includes(SYMBOL.ownWrites)) return CLIENTS.beforeNetfs;
  if (!symbols.includes(SYMBOL.netfsWrites)) return CLIENTS.unknown;
  if (symbols.includes(SYMBOL.serial)) return CLIENTS.netfsSerial;
  // A later kernel that lacks the function has been rewritten again.
  const isKnown = symbols.includes(SYMBOL.collector) && !isKernelAtLeast(kernelRelease, 6, 19);
  return isKnown ? CLIENTS.netfsCollector : CLIENTS.unknown;
}

let running: Promise<CifsClient> | undefined;

/** Identifies the running kernel's SMB client, once for each process. */
export function probeCifsClient(): Promise<CifsClient> {
  return (running ??= readSymbols().then(
    (symbols) => identifyCifsClient(release(), symbols),
    () => CLIENTS.unknown,
  ));
}

/**
 * The largest write that surely goes as one request, or undefined where any size is safe. `mountOptions`
 * are those that the kernel shows for the share, whose `wsize` is what the server has agreed to. The share
 * must have `cache=loose`, or a kernel before 6.10 starts a new request for each run of adjacent pages.
 */
export function wholeWriteBytes(
  client: CifsClient,
  mountOptions: string[] | undefined,
  pageBytes = callNow('getpagesize'),
): number | undefined {
  if (!client.hidesFailedPart) return undefined;
  const wsize = Number(mountOptions?.find((option) => option.startsWith('wsize='))?.slice('wsize='.length));
  if (!wsize) return pageBytes;
  return Math.max(pageBytes, Math.floor(Math.min(wsize, ONE_CREDIT_BYTES) / pageBytes) * pageBytes);
}

async function readSymbols(): Promise<string[]> {
  await hasFilesystem('cifs');
  const patterns = Object.values(SYMBOL).flatMap((name) => ['-e', name]);
  const { stdout } = await attempt('grep', ['-owF', ...patterns, '/proc/kallsyms'], {
    limitMs: LOCAL_LIMIT_MS,
  });
  return stdout.split('\n');
}
