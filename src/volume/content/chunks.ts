import { formatBytes } from '../../base/quantity.ts';
import type { Progress } from '../../base/time.ts';
import type { Extent } from '../../linux/file.ts';

/** Handles the start of an extent, and returns how many bytes that was. */
export type ChunkHandler = (extent: Extent) => Promise<number>;

export async function forEachChunk(
  extents: Extent[],
  verb: string,
  handleChunk: ChunkHandler,
  progress: Progress,
): Promise<void> {
  const totalBytes = extents.reduce((sum, extent) => sum + extent.bytes, 0);
  let doneBytes = 0;
  for (const { start, bytes } of extents) {
    for (let offset = 0; offset < bytes;) {
      progress.signal.throwIfAborted();
      progress.report(`${verb}: ${formatBytes(doneBytes + offset)} of ${formatBytes(totalBytes)}`);
      const handledBytes = await handleChunk({ start: start + offset, bytes: bytes - offset });
      if (handledBytes === 0) throw new Error(`${verb} stopped short at byte ${start + offset}`);
      offset += handledBytes;
    }
    doneBytes += bytes;
  }
}
