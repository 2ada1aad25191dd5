// The file on the node's own disk in which the kernel saves the chunks that pods overwrite during a copy.
import { statfs, type FileHandle } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { formatBytes } from '../../base/quantity.ts';
import type { Progress } from '../../base/time.ts';
import { CHUNK_BYTES, listSavedChunks, storeBytesFor } from '../../linux/dm-snapshot.ts';
import type { Extent } from '../../linux/file.ts';
import { openScratchFile } from '../../linux/scratch-file.ts';
import type { ShareFile } from '../../share/share.ts';

const RUN_CHUNKS = 16;
const ZEROS = Buffer.alloc(CHUNK_BYTES);

/** It may take a quarter of the disk's free space, so that the kubelet evicts no pod for it. */
export async function openChunkStore(originBytes: number): Promise<FileHandle> {
  const { bavail, bsize } = await statfs(tmpdir());
  const allowedBytes = Math.floor((bavail * bsize) / 4 / CHUNK_BYTES) * CHUNK_BYTES;
  return openScratchFile('chunks', Math.min(storeBytesFor(originBytes), allowedBytes));
}

/**
 * Puts the saved chunks into a copy that was made while pods wrote, which is then that of the instant.
 * `copied` are the parts of it that are no holes, in order, and `count` is the kernel's count of the chunks.
 */
export async function applySavedChunks(
  store: Pick<FileHandle, 'read'>,
  copy: Pick<ShareFile, 'write'>,
  { copied, count, sizeBytes }: { copied: Extent[]; count: number; sizeBytes: number },
  progress: Progress,
): Promise<void> {
  const readChunk = async (position: number): Promise<Buffer> =>
    (await store.read(Buffer.alloc(CHUNK_BYTES), 0, CHUNK_BYTES, position)).buffer;
  const chunks = await listSavedChunks(readChunk);
  // The kernel may have saved more since it counted.
  if (chunks.length < count) throw new Error(`the kernel saved ${count} chunks, and listed ${chunks.length}`);

  let run = { start: 0, parts: [] as Buffer[] };
  const writeRun = async (): Promise<void> => {
    if (run.parts.length > 0)
      await copy.write(Buffer.concat(run.parts).subarray(0, sizeBytes - run.start), run.start);
  };
  let next = 0;
  for (const [index, { inOrigin, inStore }] of chunks.entries()) {
    progress.signal.throwIfAborted();
    progress.report(
      `putting back what was overwritten: ${formatBytes(index * CHUNK_BYTES)} of ${formatBytes(count * CHUNK_BYTES)}`,
    );
    while ((copied[next]?.start ?? Infinity) + (copied[next]?.bytes ?? 0) <= inOrigin) next++;
    const isHole = (copied[next]?.start ?? Infinity) >= inOrigin + CHUNK_BYTES;
    const data = await readChunk(inStore);
    if (isHole && data.equals(ZEROS)) continue;
    if (run.parts.length === RUN_CHUNKS || run.start + run.parts.length * CHUNK_BYTES !== inOrigin) {
      await writeRun();
      run = { start: inOrigin, parts: [] };
    }
    run.parts.push(data);
  }
  await writeRun();
}
