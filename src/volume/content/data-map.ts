// Finds the parts of a file that are no holes, so that a copy can leave out the rest.
import { messageOf, unless } from '../../base/errors.ts';
import { log, warnOnce } from '../../base/log.ts';
import { listExtents, markSparse, UNSUPPORTED, type Extent } from '../../linux/file.ts';
import type { ShareFile } from '../../share/share.ts';

export interface DataMap {
  extents: Extent[];
  /** False if the extents may include holes. */
  isExact: boolean;
}

export async function mapData(file: Pick<ShareFile, 'use'>): Promise<DataMap> {
  const { size, blocks } = await file.use((handle) => handle.stat());
  const extents = await unless(
    UNSUPPORTED,
    file.use(({ fd }) => listExtents(fd, size)),
  );
  // An empty answer may be the server's mistake. Reading the whole file instead costs only time.
  if (!extents?.length) {
    if (!extents)
      warnOnce('a disk or server does not say where a file has holes, so copies from it read every byte');
    return { extents: [{ start: 0, bytes: size }], isExact: false };
  }
  // Of a file that it does not know to be sparse, a server reports one extent.
  return { extents, isExact: extents[0]?.bytes !== size || blocks * 512 >= size };
}

/**
 * Samba forgets that a file is sparse when it is renamed, as in each takeover, or restored from a backup.
 * This tells it again. A handle keeps what was known when it was opened, so a new one asks.
 */
export async function mapImage(image: ShareFile): Promise<DataMap> {
  const map = await mapData(image);
  if (map.isExact) return map;
  try {
    await using writable = await image.reopen('writeOnly');
    await writable.use(({ fd }) => markSparse(fd));
    await using readable = await image.reopen('readOnly');
    return await mapData(readable);
  } catch (error) {
    log.warn(`an image cannot be marked as sparse, so its copy reads every byte: ${messageOf(error)}`);
    return map;
  }
}
