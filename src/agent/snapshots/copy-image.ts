// Copies a mounted image as it comes, while pods write. The descriptor that has its lock belongs to the loop
// device alone, so this opens the image again. The server lets that handle read only while the kernel
// keeps the lock to itself under a lease, which it does until another client opens the image.
import { hasCode, messageOf } from '../../base/errors.ts';
import { log } from '../../base/log.ts';
import type { Progress } from '../../base/time.ts';
import type { Extent } from '../../linux/file.ts';
import { splitPath } from '../../share/path.ts';
import type { Share, ShareFile } from '../../share/share.ts';
import { forEachChunk } from '../../volume/content/chunks.ts';
import { canCopyOnServer, clientCopier, serverCopier } from '../../volume/content/copy.ts';
import { mapImage, type DataMap } from '../../volume/content/data-map.ts';
import { leavingRoom } from '../../volume/content/room.ts';
import type { OpenDevice } from '../devices/layers/snapshot.ts';

interface MountedImage {
  path: string;
  origin: OpenDevice;
  sizeBytes: number;
}

/** Returns the extents that it copied. */
export async function copyMountedImage(
  { path, origin, sizeBytes }: MountedImage,
  copy: { file: ShareFile; path: string },
  progress: Progress,
): Promise<Extent[]> {
  const { share } = copy.file;
  const { extents: all, isExact } = await mapMounted(share, path);
  const extents = all
    .filter(({ start }) => start < sizeBytes)
    .map(({ start, bytes }) => ({ start, bytes: Math.min(bytes, sizeBytes - start) }));
  const throughNode = clientCopier({ use: (call) => share.run(() => call(origin.handle)) }, copy.file);
  const canUseServer = isExact && (await canCopyOnServer(share, splitPath(copy.path).parent));
  // The image is opened read-only. The kernel could mistake a writable handle for the loop device's, and drop
  // the lock with it.
  await using image = canUseServer ? await share.open(path, 'read') : undefined;
  let onServer = image && serverCopier(image, copy.file, { isMounted: true });
  const copyExtent = async (extent: Extent): Promise<number> => {
    try {
      if (onServer) return await onServer(extent);
    } catch (error) {
      if (hasCode(error, 'ENOSPC', 'EDQUOT')) throw error;
      log.info(`the server does not copy ${share.describe(path)}, so this node does: ${messageOf(error)}`);
      onServer = undefined;
    }
    return throughNode(extent);
  };
  await forEachChunk(extents, 'copying', leavingRoom(share, copyExtent), progress);
  return extents;
}

/**
 * Lists the image's data. The kernel asks the server through any handle that can read. This one is write-only,
 * so the kernel uses the loop device's, which has the lock and so needs no lease.
 */
async function mapMounted(share: Share, path: string): Promise<DataMap> {
  await using image = await share.open(path, 'writeOnly');
  return await mapImage(image);
}
