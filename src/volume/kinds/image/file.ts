import { warnOnce } from '../../../base/log.ts';
import { MiB } from '../../../base/quantity.ts';
import type { Progress } from '../../../base/time.ts';
import { parseSuperblock, type Superblock } from '../../../linux/superblock.ts';
import type { Share, ShareFile } from '../../../share/share.ts';
import { reserve, type AnyFile } from '../../content/copy.ts';
import type { VolumeRecord } from '../../format/record.ts';

/** Writes the content of a new image, which so far reads as zeros. */
export type Filler = (image: ShareFile, path: string) => Promise<void>;

const triedForDensity = new WeakSet<Share>();

/** Makes a new image file. It never opens one that exists. */
export async function writeImage(
  share: Share,
  path: string,
  { sizeBytes, allocation }: Pick<VolumeRecord, 'sizeBytes' | 'allocation'>,
  fill: Filler,
  progress: Progress,
): Promise<void> {
  await using image = await share.open(path, 'create');
  if (allocation === 'full')
    await reserve(image, { start: 0, bytes: sizeBytes }, Buffer.alloc(4 * MiB), progress);
  else await image.setLength(sizeBytes);
  await fill(image, path);
}

/** Says if the server gave a sparse image all its space. The first image on a mount answers for all. */
export async function warnIfDense(share: Share, path: string, sizeBytes: number): Promise<void> {
  if (triedForDensity.has(share)) return;
  triedForDensity.add(share);
  if ((await share.allocatedBytes(path)) >= sizeBytes) {
    warnOnce(`${share.describe()} does not keep files sparse, so each image takes its full size there`);
  }
}

export async function readSuperblock(image: AnyFile): Promise<Superblock | undefined> {
  const head = Buffer.alloc(4096);
  const { bytesRead } = await image.use((handle) => handle.read(head, 0, head.length, 0));
  return parseSuperblock(head.subarray(0, bytesRead));
}
