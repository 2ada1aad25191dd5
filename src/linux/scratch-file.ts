// Files with no name, which go with this process however it ends.
import { randomBytes } from 'node:crypto';
import { closeSync } from 'node:fs';
import { open, rm, type FileHandle } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { withUndo } from '../base/undo.ts';
import { callNow } from './libc.ts';

const MFD_CLOEXEC = 1;

/** A sparse file on this host's disk. */
export function openScratchFile(purpose: string, sizeBytes: number): Promise<FileHandle> {
  return withUndo(async (onFailure) => {
    const path = join(tmpdir(), `loopnas-${purpose}-${randomBytes(8).toString('hex')}`);
    const file = await open(path, 'wx+', 0o600);
    onFailure(() => file.close());
    await rm(path);
    await file.truncate(sizeBytes);
    return file;
  });
}

/** An empty file that is only ever in memory. */
export async function openMemoryFile(): Promise<FileHandle> {
  const fd = callNow('memfd_create', 'loopnas', MFD_CLOEXEC);
  return open(`/dev/fd/${fd}`, 'r+').finally(() => closeSync(fd));
}
