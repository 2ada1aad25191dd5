// A raw block volume does not say what has changed. So each pass reads all of it, and writes the chunks that are new.
import { hash } from 'node:crypto';
import { open, type FileHandle } from 'node:fs/promises';
import { Problem } from '../../base/errors.ts';
import { formatBytes, MiB } from '../../base/quantity.ts';
import type { Progress } from '../../base/time.ts';
import { writeAll } from '../../linux/file.ts';
import { attempt, LOCAL_LIMIT_MS, NO_LIMIT, run } from '../../linux/run.ts';
import { STILL_CHANGING, type Pass } from './pass.ts';

const CHUNK_BYTES = MiB;

export interface DeviceCopy extends Pick<Progress, 'report'> {
  to: string;
  /** What was never written to it reads as zeros, unless it is decrypted. */
  isZeroed: boolean;
  requireFit: (bytes: number) => void;
}

export async function sizeOfDevice(path: string): Promise<number> {
  const { stdout, stderr } = await attempt('blockdev', ['--getsize64', path], { limitMs: LOCAL_LIMIT_MS });
  if (Number(stdout) > 0) return Number(stdout);
  throw new Problem('busy', `the volume's device cannot be read: ${stderr}`);
}

export function devicePasses({ to, isZeroed, requireFit, report }: DeviceCopy): Pass {
  const digests: string[] = [];
  const unverified = new Set<number>();
  const [buffer, zeros] = [Buffer.alloc(CHUNK_BYTES), Buffer.alloc(CHUNK_BYTES)];
  return async ({ path, isStill, signal, confirm }) => {
    const sizeBytes = await sizeOfDevice(path);
    requireFit(sizeBytes);
    const read = async (device: FileHandle, index: number): Promise<Buffer> => {
      signal.throwIfAborted();
      const wanted = Math.min(CHUNK_BYTES, sizeBytes - index * CHUNK_BYTES);
      const { bytesRead } = await device.read(buffer, 0, wanted, index * CHUNK_BYTES);
      if (bytesRead === wanted) return buffer.subarray(0, wanted);
      throw new Problem('busy', `a read stopped short at byte ${index * CHUNK_BYTES + bytesRead}`);
    };
    const dropCache = (device: string): Promise<void> =>
      run('blockdev', ['--flushbufs', device], { limitMs: NO_LIMIT, signal });

    await dropCache(path);
    await using original = await open(path, 'r');
    await using copy = await open(to, 'r+');
    for (let index = 0; index * CHUNK_BYTES < sizeBytes; index++) {
      report(`copying: ${formatBytes(index * CHUNK_BYTES)} of ${formatBytes(sizeBytes)}`);
      const chunk = await read(original, index);
      if (isZeroed && digests[index] === undefined && chunk.equals(zeros.subarray(0, chunk.length))) continue;
      const digest = hash('sha256', chunk);
      if (digest === digests[index]) continue;
      digests[index] = '';
      unverified.add(index);
      await writeAll(copy, chunk, index * CHUNK_BYTES);
      digests[index] = digest;
    }
    report('verifying');
    await copy.sync();
    await dropCache(to);
    const hasChanged = unverified.size > 0;
    for (const index of unverified) {
      if (hash('sha256', await read(copy, index)) !== digests[index])
        throw new Problem('busy', `the copy differs from its original after byte ${index * CHUNK_BYTES}`);
      unverified.delete(index);
    }
    await confirm();
    return hasChanged && !isStill ? STILL_CHANGING : undefined;
  };
}
