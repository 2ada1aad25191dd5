import type { FileHandle } from 'node:fs/promises';
import { succeeds } from '../../base/errors.ts';
import { log, warnOnce } from '../../base/log.ts';
import { MiB } from '../../base/quantity.ts';
import type { Progress } from '../../base/time.ts';
import { cloneRange, copyOnServer, copyRange, UNSUPPORTED, writeAll, type Extent } from '../../linux/file.ts';
import type { ShareAccess } from '../../share/access.ts';
import { createProbeFile } from '../../share/locking.ts';
import { splitPath } from '../../share/path.ts';
import { isFromBreak } from '../../share/reconnects.ts';
import { CacheLost, ServerCache } from '../../share/server-cache.ts';
import type { Share, ShareFile } from '../../share/share.ts';
import { forEachChunk, type ChunkHandler } from './chunks.ts';
import { mapData, mapImage } from './data-map.ts';
import { leavingRoom } from './room.ts';

/** A file on a share or on this host. */
export interface AnyFile {
  use<T>(blockingCall: (handle: FileHandle) => Promise<T>): Promise<T>;
}

/** An open image, with the path and the access by which another mount finds it. */
export interface NewImage {
  file: ShareFile;
  path: string;
  access: ShareAccess;
}

// A larger flush would hold up the writes of pods while the server's disk catches up.
const FLUSH_BYTES = 256 * MiB;
const CLIENT_CHUNK_BYTES = 4 * MiB;
const SERVER_CHUNK_BYTES = 64 * MiB;
const SHORT_CALL = { ms: 150, leastBytes: 4 * MiB };
const PAGE_BYTES = 4096;
const ZERO_PAGE = Buffer.alloc(PAGE_BYTES);

/** The mounts whose server has been seen to copy. */
const copyingShares = new WeakSet<Share>();

export function localFile(handle: FileHandle): AnyFile {
  return { use: (blockingCall) => blockingCall(handle) };
}

/**
 * Copies the data of `from` to the same offsets in `to`, which must read as zeros and be at least
 * as long. Holes stay holes.
 */
export async function copyData(from: AnyFile, to: ShareFile, progress: Progress): Promise<void> {
  await forEachChunk((await mapData(from)).extents, 'copying', clientCopier(from, to), progress);
}

/** Fills a new image from another, on the server if both are on one mount and it can. */
export async function copyImage(from: ShareFile, to: NewImage, progress: Progress): Promise<void> {
  const { share } = to.file;
  const onServer = from.share.isSameMount(share) && (await canCopyOnServer(share, splitPath(to.path).parent));
  if (from.share.isSameMount(share) && !onServer)
    warnOnce(`${share.describe()} has no server-side copy, so copies go through this host`);
  const { extents, isExact } = await mapImage(from);
  if (onServer && isExact && (await copyThroughCache(from, to, extents, progress))) return;
  const copy = onServer && isExact ? serverCopier(from, to.file) : clientCopier(from, to.file);
  await forEachChunk(extents, 'copying', leavingRoom(share, copy), progress);
}

/** False if the copy may not be on the server's disk, and must be made again. */
async function copyThroughCache(
  from: ShareFile,
  { file: { share }, path, access }: NewImage,
  extents: Extent[],
  progress: Progress,
): Promise<boolean> {
  await using cache = await ServerCache.watch(access);
  if (!cache) return false;
  await using file = await share.openUnsynced(path);
  const copy = leavingRoom(share, serverCopier(from, file));
  let unflushedBytes = 0;
  const handleChunk: ChunkHandler = async (extent) => {
    const bytes = await copy(extent);
    unflushedBytes += bytes;
    if (unflushedBytes >= FLUSH_BYTES) {
      unflushedBytes = 0;
      await cache.flush(path);
    }
    return bytes;
  };
  try {
    await forEachChunk(extents, 'copying', handleChunk, progress);
    await cache.flush(path);
    return true;
  } catch (error) {
    if (!(error instanceof CacheLost)) throw error;
    log.info(`${share.describe(path)} is copied again: ${error.message}`);
    return false;
  }
}

/** Writes zeros, which reserves the space on any server that does not compress. */
export async function reserve(
  file: AnyFile,
  extent: Extent,
  zeros: Buffer,
  progress: Progress,
): Promise<void> {
  const write = async ({ start, bytes }: Extent): Promise<number> => {
    const chunk = zeros.subarray(0, bytes);
    await file.use((handle) => writeAll(handle, chunk, start));
    return chunk.length;
  };
  await forEachChunk([extent], 'reserving', write, progress);
}

/** Tries it on two scratch files, since the kernel otherwise hides a refusal by copying through the client. */
export async function canCopyOnServer(share: Share, folder: string): Promise<boolean> {
  if (copyingShares.has(share)) return true;
  await using from = await createProbeFile(share, folder);
  await using to = await createProbeFile(share, folder);
  await from.file.write(ZERO_PAGE);
  const fromFd = await from.file.use(({ fd }) => Promise.resolve(fd));
  const canCopy = await succeeds(
    UNSUPPORTED,
    to.file.use(({ fd }) => copyOnServer(fromFd, fd)),
  );
  if (canCopy) copyingShares.add(share);
  return canCopy;
}

/** The runs of `buffer` that are not whole pages of zeros. */
export function findData(buffer: Buffer): Extent[] {
  const runs: Extent[] = [];
  for (let start = 0; start < buffer.length; start += PAGE_BYTES) {
    const page = buffer.subarray(start, start + PAGE_BYTES);
    if (page.equals(ZERO_PAGE.subarray(0, page.length))) continue;
    const last = runs.at(-1);
    if (last && last.start + last.bytes === start) last.bytes += page.length;
    else runs.push({ start, bytes: page.length });
  }
  return runs;
}

/**
 * Clones blocks where the server can, and else has it copy them. A call holds up all other I/O on
 * its source, so for one that `isMounted` their size follows the server's speed.
 */
export function serverCopier(from: AnyFile, to: ShareFile, { isMounted = false } = {}): ChunkHandler {
  let chunkBytes = isMounted ? SHORT_CALL.leastBytes : SERVER_CHUNK_BYTES;
  let canClone = true;
  const copy = async (chunk: Extent): Promise<number> => {
    const fromFd = await from.use(({ fd }) => Promise.resolve(fd));
    canClone &&= await succeeds(
      UNSUPPORTED,
      to.use(({ fd }) => cloneRange(fromFd, fd, chunk)),
    );
    return canClone ? chunk.bytes : to.use(({ fd }) => copyRange(fromFd, fd, chunk));
  };
  return async ({ start, bytes }) => {
    const chunk = { start, bytes: Math.min(bytes, chunkBytes) };
    const startedMs = performance.now();
    const copied = await copy(chunk).catch(async (error: unknown) => {
      if (!isFromBreak(error)) throw error;
      // A read waits for the server, and has the kernel open the file again.
      for (const file of [from, to]) await file.use((handle) => handle.read(Buffer.alloc(1), 0, 1, 0));
      return copy(chunk);
    });
    if (isMounted && copied === chunkBytes) {
      const factor = Math.min(2, SHORT_CALL.ms / (performance.now() - startedMs));
      const fitting = Math.ceil((chunkBytes * factor) / MiB) * MiB;
      chunkBytes = Math.min(SERVER_CHUNK_BYTES, Math.max(SHORT_CALL.leastBytes, fitting));
    }
    return copied;
  };
}

export function clientCopier(from: AnyFile, to: ShareFile): ChunkHandler {
  let buffer = Buffer.alloc(0);
  return async ({ start, bytes }) => {
    const length = Math.min(bytes, CLIENT_CHUNK_BYTES);
    if (buffer.length < length) buffer = Buffer.allocUnsafe(length);
    const { bytesRead } = await from.use((handle) => handle.read(buffer, 0, length, start));
    for (const run of findData(buffer.subarray(0, bytesRead))) {
      await to.write(buffer.subarray(run.start, run.start + run.bytes), start + run.start);
    }
    return bytesRead;
  };
}
