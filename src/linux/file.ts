import { open, type FileHandle } from 'node:fs/promises';
import { hasCode, succeeds } from '../base/errors.ts';
import { MiB } from '../base/quantity.ts';
import { AT_FDCWD, call, callNow } from './libc.ts';

/** How a kernel or a server says that it cannot map, clone or copy a file. */
export const UNSUPPORTED = ['ENOTSUP', 'EINVAL', 'ENOTTY', 'EIO', 'ENOSYS'];

export interface Extent {
  start: number;
  bytes: number;
}

const LOCK = { shared: 1, exclusive: 2, noWait: 4 };
const FCNTL = { setSignal: 10, setLease: 1024 };
const LEASE = { write: 1, none: 2 };
const PUNCH_HOLE_KEEP_SIZE = 3;
const SIGURG = 23;
const RENAME_NOREPLACE = 1;
const FS_IOC_FIEMAP = 0xc020660b;
const FICLONERANGE = 0x4020940d;
const CIFS_IOC_COPYCHUNK_FILE = 0x4004cf03;
const CIFS_QUERY_INFO = 0xc018cf07;
const CIFS_IOC_SHUTDOWN = 0x8004587d;
const SHUTDOWN_WITHOUT_FLUSH = 2;
/** The header of `struct smb_query_info`, and SMB's FileAllInformation, which ends with a length and a name. */
const QUERY = { headerBytes: 24, ofFile: 1, allInformation: 18, nameOffset: 96, answerBytes: 8192 };
const FIEMAP = { headerBytes: 32, extentBytes: 56, batch: 512 };
/** A range of this size has no more extents than fit into one answer of a server. */
const SAFE_RANGE_BYTES = 4 * MiB;

/** On a share this is a lock on the server over the whole file. It ends when the file is closed. */
export function tryLock(fd: number, kind: 'shared' | 'exclusive'): Promise<boolean> {
  return succeeds(['EACCES', 'EAGAIN'], call('flock', fd, LOCK[kind] | LOCK.noWait));
}

/**
 * Whether the server gave this client a write lease on the file, which it does only while no other
 * client has it open. The CIFS client grants a local write lease exactly then.
 */
export async function hasWriteLease(fd: number): Promise<boolean> {
  // A local open in the next instant would signal us, and the default, SIGIO, kills.
  callNow('fcntl', fd, FCNTL.setSignal, SIGURG);
  const granted = await succeeds(['EAGAIN'], call('fcntl', fd, FCNTL.setLease, LEASE.write));
  if (granted) callNow('fcntl', fd, FCNTL.setLease, LEASE.none);
  return granted;
}

/** A plain rename on a share deletes the target when the server refuses at first. */
export async function renameWithoutReplacing(from: string, to: string): Promise<void> {
  await call('renameat2', AT_FDCWD, from, AT_FDCWD, to, RENAME_NOREPLACE).catch((error: Error) => {
    throw Object.assign(error, { path: hasCode(error, 'EXDEV') ? to : from });
  });
}

/** Writes a filesystem back. False if a write to it has failed since anyone last asked. */
export async function checkWrites(mountPath: string, beforeAsking?: () => void): Promise<boolean> {
  await using root = await open(mountPath, 'r');
  beforeAsking?.();
  return await call('syncfs', root.fd).then(
    () => true,
    () => false,
  );
}

/** Makes all further writes to a mounted share fail, for good. Since Linux 6.10 that ends those under way too. */
export async function shutDownShare(mountPath: string): Promise<void> {
  await using root = await open(mountPath, 'r');
  await call('ioctl', root.fd, CIFS_IOC_SHUTDOWN, Buffer.from(Uint32Array.of(SHUTDOWN_WITHOUT_FLUSH).buffer));
}

/** Writes all of `data`. Some kernels report a failed write to a share as an empty or a huge one, and keep its error for fsync. */
export async function writeAll(handle: FileHandle, data: Buffer, position: number): Promise<void> {
  for (let done = 0; done < data.length;) {
    const { bytesWritten } = await handle.write(data, done, data.length - done, position + done);
    if (!(bytesWritten > 0 && bytesWritten <= data.length - done)) {
      await handle.sync();
      throw Object.assign(new Error('EIO: a write to the server failed'), { code: 'EIO' });
    }
    done += bytesWritten;
  }
}

export async function punchHole(fd: number, { start, bytes }: Extent): Promise<void> {
  await call('fallocate', fd, PUNCH_HOLE_KEEP_SIZE, start, bytes);
}

/**
 * The kernel has no call for this alone, but does it before it punches a hole. This hole is past the end of
 * any file, so it changes no data, and the server may well refuse it.
 */
export async function markSparse(fd: number): Promise<void> {
  await punchHole(fd, { start: Number.MAX_SAFE_INTEGER - 1, bytes: 1 }).catch(() => undefined);
}

/** Sets a file's length without opening it, which `node:fs` would do. */
export async function setLength(path: string, bytes: number): Promise<void> {
  await call('truncate', path, bytes);
}

/** The parts of a file that hold data. Uses FIEMAP, since SEEK_DATA fails on a share. */
export async function listExtents(fd: number, sizeBytes: number): Promise<Extent[]> {
  const extents: Extent[] = [];
  for (let position = 0, rangeBytes = sizeBytes; position < sizeBytes;) {
    const end = Math.min(sizeBytes, position + rangeBytes);
    try {
      const found = await mapRange(fd, position, end);
      extents.push(...found);
      const last = found.at(-1);
      position = last ? last.start + last.bytes : end;
      if (!last) rangeBytes *= 2;
    } catch (error) {
      // The kernel has room for 1,024 extents in an answer. Asked about a range with more, older Samba gives none.
      if (!hasCode(error, 'EIO') || end - position <= SAFE_RANGE_BYTES) throw error;
      rangeBytes = Math.ceil((end - position) / 2 / MiB) * MiB;
    }
  }
  return extents;
}

/** The first extents of a range, cut to it. */
async function mapRange(fd: number, from: number, to: number): Promise<Extent[]> {
  const map = Buffer.alloc(FIEMAP.headerBytes + FIEMAP.extentBytes * FIEMAP.batch);
  map.writeBigUInt64LE(BigInt(from), 0);
  map.writeBigUInt64LE(BigInt(to - from), 8);
  map.writeUInt32LE(FIEMAP.batch, 24);
  await call('ioctl', fd, FS_IOC_FIEMAP, map);
  return Array.from({ length: map.readUInt32LE(20) }, (_, index) => {
    const entry = map.subarray(FIEMAP.headerBytes + index * FIEMAP.extentBytes);
    const first = Number(entry.readBigUInt64LE(0));
    const start = Math.max(from, first);
    return { start, bytes: Math.min(to, first + Number(entry.readBigUInt64LE(16))) - start };
  }).filter(({ bytes }) => bytes > 0);
}

/** Copies to the same offset in another file, and returns how many bytes went. */
export function copyRange(fromFd: number, toFd: number, { start, bytes }: Extent): Promise<number> {
  const offset = (): Buffer => Buffer.from(BigInt64Array.of(BigInt(start)).buffer);
  return call('copy_file_range', fromFd, offset(), toFd, offset(), bytes, 0);
}

/** Has the server share the blocks at the same offset with another file. Fails where it cannot. */
export async function cloneRange(fromFd: number, toFd: number, { start, bytes }: Extent): Promise<void> {
  const range = BigInt64Array.from([fromFd, start, bytes, start], BigInt);
  await call('ioctl', toFd, FICLONERANGE, Buffer.from(range.buffer));
}

/** Has the server copy a whole file. Unlike `copyRange`, it fails where the server cannot. */
export async function copyOnServer(fromFd: number, toFd: number): Promise<void> {
  await call('ioctl', toFd, CIFS_IOC_COPYCHUNK_FILE, fromFd);
}

/** The path, from the share's root, by which the server has opened a file or folder. Empty if it does not say. */
export async function pathOnServer(fd: number): Promise<string> {
  const query = Buffer.alloc(QUERY.headerBytes + QUERY.answerBytes);
  query.writeUInt32LE(QUERY.ofFile, 0);
  query.writeUInt32LE(QUERY.allInformation, 4);
  query.writeUInt32LE(QUERY.answerBytes, 16);
  await call('ioctl', fd, CIFS_QUERY_INFO, query);
  const name = query.subarray(QUERY.headerBytes + QUERY.nameOffset);
  const names = name.toString('utf16le', 4, 4 + name.readUInt32LE()).split('\\');
  return names.filter(Boolean).join('/');
}
