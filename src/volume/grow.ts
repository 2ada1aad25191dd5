// Only the node that has an image locked can change it. So the agent calls this, and not the controller.
import { Problem } from '../base/errors.ts';
import { setLength, type Extent } from '../linux/file.ts';
import type { Share } from '../share/share.ts';
import { headerBytesOf, recordPath, requireRecord, rewriteRecord } from './format/record.ts';
import { imageSize, requireSpace } from './format/size.ts';

/** What growth needs of the node that has the image mounted. */
export interface HeldImage {
  imagePath: string;
  /** 0 for a raw block volume. */
  filesystemBytes: number;
  resizeDevices(): Promise<void>;
  /** Writes zeros through the device. */
  reserve(extent: Extent): Promise<void>;
}

/** Lengthens the image, and then records the new size, which it returns. It never shrinks a volume. */
export async function growVolume(
  share: Share,
  folder: string,
  requestedBytes: number,
  image: HeldImage,
): Promise<number> {
  const { imagePath } = image;
  const record = await requireRecord(share, folder);
  const sizeBytes = Math.max(record.sizeBytes, imageSize(requestedBytes, record.fsType));
  const usedBytes = Math.max(record.sizeBytes, image.filesystemBytes);
  const mustReserve = record.allocation === 'full' && usedBytes < sizeBytes;
  const stats = await share.stat(imagePath);
  if (!stats) throw new Problem('missing', `${share.describe(imagePath)} is gone`);
  if (mustReserve) {
    const { freeBytes } = await share.ping();
    requireSpace(share.describe(), freeBytes, sizeBytes - (await share.allocatedBytes(imagePath)));
  }

  const imageBytes = sizeBytes + headerBytesOf(record);
  if (stats.size < imageBytes) await share.run(() => setLength(share.localPath(imagePath), imageBytes));
  await image.resizeDevices();
  if (mustReserve) await image.reserve({ start: usedBytes, bytes: sizeBytes - usedBytes });
  // The record is read again, since the controller may have changed it meanwhile.
  if (record.sizeBytes < sizeBytes)
    await rewriteRecord(share, recordPath(folder), { ...(await requireRecord(share, folder)), sizeBytes });
  return sizeBytes;
}
