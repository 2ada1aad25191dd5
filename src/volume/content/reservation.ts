// Space is reserved by writing zeros, and a server that compresses stores next to nothing for those. ZFS shows that in
// the file's size on disk, and btrfs only in the share's free space.
import { randomBytes } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { Problem } from '../../base/errors.ts';
import { MiB } from '../../base/quantity.ts';
import { createProbeFile } from '../../share/locking.ts';
import { Share } from '../../share/share.ts';

const [ZERO_BYTES, NOISE_BYTES] = [8 * MiB, 3 * MiB];
/** A server counts a write only once it has committed it: ZFS within 5 s, and btrfs within 30. */
const LAG = { polls: 70, pollMs: 500 };
const TRUST_MS = 3_600_000;

const trusted = new Set<string>();

/** The bytes that the server has given to the trial's two files, and by which its free space has shrunk. */
export interface Taken {
  byZeros: number;
  byNoise: number;
  ofFreeSpace: number;
}

/** Fails if zeros that are written in `folder` take no space there. */
export async function requireReservable(share: Share, folder: string): Promise<void> {
  const where = share.describe();
  if (trusted.has(where)) return;
  if (await compresses(share, folder))
    throw new Problem(
      'unsupported',
      `parameter allocation is "full", but ${where} compresses or thins what it stores, so nothing can be reserved there: remove the parameter, or turn compression off on the server`,
    );
  trusted.add(where);
  setTimeout(() => trusted.delete(where), TRUST_MS).unref();
}

async function compresses(share: Share, folder: string): Promise<boolean> {
  const { freeBytes } = await share.readSpace();
  await using zeros = await createProbeFile(share, folder);
  await using noise = await createProbeFile(share, folder);
  await zeros.file.write(Buffer.alloc(ZERO_BYTES));
  await noise.file.write(randomBytes(NOISE_BYTES));
  for (let poll = 1; ; poll++) {
    const byNoise = await share.allocatedBytes(noise.path);
    const byZeros = await share.allocatedBytes(zeros.path);
    const ofFreeSpace = freeBytes - (await share.readSpace()).freeBytes;
    const verdict = showsCompression({ byZeros, byNoise, ofFreeSpace });
    if (verdict !== undefined) return verdict;
    // A quota can hide every change of the free space.
    if (poll === LAG.polls) return byZeros < ZERO_BYTES / 2;
    await sleep(LAG.pollMs);
  }
}

/** Undefined while the server has not counted the files. Noise cannot be compressed, and so shows that it has. */
export function showsCompression({ byZeros, byNoise, ofFreeSpace }: Taken): boolean | undefined {
  if (byZeros < ZERO_BYTES / 2) return byNoise < NOISE_BYTES / 2 ? undefined : true;
  if (ofFreeSpace > -NOISE_BYTES && ofFreeSpace < NOISE_BYTES) return undefined;
  // A change of another size is the zeros' doing, or someone else's.
  return ofFreeSpace > 0 && ofFreeSpace < NOISE_BYTES + ZERO_BYTES / 10;
}
