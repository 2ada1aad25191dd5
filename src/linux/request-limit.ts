// Before Linux 6.10, the CIFS client may send one write of a loop device as several requests. If the
// connection breaks while a later one is being sent, it reports a short write and no error, and the
// loop driver takes that for success. A write that goes as one request can only fail whole.
import { writeFileSync } from 'node:fs';
import { release } from 'node:os';
import { isKernelAtLeast } from './kernel.ts';
import { callNow } from './libc.ts';
import { readAttribute, type LoopDevice } from './loop.ts';

/** What one SMB credit carries, so that a shortage of credits never splits it. */
export const ONE_CREDIT_BYTES = 65_536;

const ATTRIBUTE = 'queue/max_sectors_kb';

/** The largest write that this kernel surely sends as one request. Undefined where it reports every failure. */
export function wholeWriteBytes(kernelRelease: string, pageBytes: number): number | undefined {
  if (isKernelAtLeast(kernelRelease, 6, 10)) return undefined;
  // Older ones start a request for each run of adjacent pages.
  return isKernelAtLeast(kernelRelease, 6, 4) ? Math.max(ONE_CREDIT_BYTES, pageBytes) : pageBytes;
}

/**
 * Holds the loop device to that limit during `work`, and a device that is stacked on it meanwhile for
 * good. The loop device gets its own back, since its next user would otherwise find it.
 */
export async function withWholeWrites<T>(loop: LoopDevice, work: () => Promise<T>): Promise<T> {
  const bytes = wholeWriteBytes(release(), callNow('getpagesize'));
  if (bytes === undefined) return work();
  const path = `/sys/block/${loop.name}/${ATTRIBUTE}`;
  const before = readAttribute(loop.name, ATTRIBUTE) ?? '';
  writeFileSync(path, String(bytes / 1024));
  try {
    return await work();
  } finally {
    writeFileSync(path, before);
  }
}
