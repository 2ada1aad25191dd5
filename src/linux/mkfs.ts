import { mkdtemp, open, rm, writeFile, type FileHandle } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { GiB, MiB } from '../base/quantity.ts';
import { thinBackups } from './ext4-backups.ts';
import { capacityBytes, devicePath, type Device } from './loop.ts';
import { run } from './run.ts';

export type FsType = 'ext4' | 'xfs';

/** The owner and mode of a new filesystem's root, and whether it is to have project quotas. */
export interface Layout {
  uid: number;
  gid: number;
  mode: number;
  hasProjects?: boolean;
}

export const minimumBytes: Record<FsType, number> = { ext4: 16 * MiB, xfs: 300 * MiB };

// Listed in full, so that a newer mkfs adds nothing that an older kernel cannot mount. resize_inode
// would cost 4 MiB in each image, and sparse_super2 would stop online growth. With metadata_csum_seed,
// the UUID can be changed without the checksums.
const EXT4_FEATURES =
  'none,has_journal,ext_attr,dir_index,filetype,extent,64bit,flex_bg,sparse_super,large_file,huge_file,dir_nlink,extra_isize,metadata_csum,metadata_csum_seed';
// Those of Linux 5.15. An older mkfs refuses the names of later features, so a test checks that none is on.
const XFS_FEATURES = [
  '-m',
  'crc=1,finobt=1,rmapbt=0,reflink=1,bigtime=1,inobtcount=1',
  '-i',
  'sparse=1,nrext64=0',
];
// A stock mkfs gives a filesystem under 512 MiB four times the usual inodes, and rounds up by as many as 512.
const EXT4_BYTES_PER_INODE = { small: 4096, usual: 16384 };
const EXT4_SMALL = { belowBytes: 512 * MiB, spareInodes: 512 };
// Above this size, what mkfs writes by default takes megabytes, in hundreds of places.
const EXT4_LARGE_BYTES = 256 * GiB;
// Growth adds groups with as many inodes as the first has, so even a tiny volume gets a full group's.
const EXT4_INODES_PER_GROUP = 8192;
// Encrypted zeros take space. Beyond these, whose tables take 48 MiB, a volume gets a quarter of the usual inodes.
const ENCRYPTED_INODES = 196_608;

// mkfs writes only to a scratch file, so stopping it harms nothing. For a huge volume it may write gigabytes.
const MKFS_LIMIT_MS = 3_600_000;

interface Target {
  path: string;
  sizeBytes: number;
  isEncrypted: boolean;
  signal: AbortSignal;
}

const makers = { ext4: makeExt4, xfs: makeXfs };

/**
 * Makes an empty filesystem in a sparse, nameless local file. Callers copy it to the share, so no
 * mkfs is ever pointed at a share, and no child process can hang on one.
 */
export function makeFilesystem(
  fsType: FsType,
  sizeBytes: number,
  layout: Layout,
  signal: AbortSignal,
): Promise<FileHandle> {
  return inScratchFolder(async (folder) => {
    const path = join(folder, 'image');
    await using file = await open(path, 'wx', 0o600);
    await file.truncate(sizeBytes);
    await makers[fsType]({ path, sizeBytes, isEncrypted: false, signal }, layout, folder);
    return await open(path, 'r');
  });
}

/** The same on a dm-crypt device over a local file. There, what was never written reads as noise. */
export function makeEncryptedFilesystem(
  fsType: FsType,
  device: Device,
  layout: Layout,
  signal: AbortSignal,
): Promise<void> {
  const target = { path: devicePath(device), sizeBytes: capacityBytes(device), isEncrypted: true, signal };
  return inScratchFolder((folder) => makers[fsType](target, layout, folder));
}

async function inScratchFolder<T>(work: (folder: string) => Promise<T>): Promise<T> {
  const folder = await mkdtemp(join(tmpdir(), 'loopnas-mkfs-'));
  return work(folder).finally(() => rm(folder, { recursive: true, force: true }));
}

export function countInodes({ sizeBytes, isEncrypted }: Pick<Target, 'sizeBytes' | 'isEncrypted'>): number {
  const inodes =
    sizeBytes < EXT4_SMALL.belowBytes
      ? sizeBytes / EXT4_BYTES_PER_INODE.small + EXT4_SMALL.spareInodes
      : sizeBytes / EXT4_BYTES_PER_INODE.usual;
  const usual = Math.max(EXT4_INODES_PER_GROUP, Math.ceil(inodes));
  return isEncrypted ? Math.min(usual, Math.max(ENCRYPTED_INODES, Math.floor(usual / 4))) : usual;
}

async function makeExt4(target: Target, layout: Layout, folder: string): Promise<void> {
  const { path: image, isEncrypted, signal } = target;
  const inodes = countInodes(target);
  // The kernel zeroes inode tables after the first mount. A journal needs no zeros: noise passes for none of its blocks.
  const zeroing = isEncrypted ? 'lazy_itable_init=1,lazy_journal_init=1' : 'assume_storage_prezeroed=1';
  const isLarge = target.sizeBytes > EXT4_LARGE_BYTES;
  const packing = `packed_meta_blocks=${Number(isLarge)}`;
  const extended = `nodiscard,${zeroing},${packing},root_owner=${layout.uid}:${layout.gid}`;

  const args = ['-qF', '-b4096', '-I256', '-m0', `-N${inodes}`, '-O', EXT4_FEATURES, '-E', extended, image];
  await run('mkfs.ext4', args, { limitMs: MKFS_LIMIT_MS, signal });
  // Databases refuse a data directory that holds lost+found.
  const script = join(folder, 'script');
  await writeFile(
    script,
    `rmdir lost+found\nset_inode_field / mode 0${(0o40000 | layout.mode).toString(8)}\n`,
  );
  await run('debugfs', ['-w', '-f', script, image], { limitMs: MKFS_LIMIT_MS, signal });
  // Last, since it counts what is there.
  if (layout.hasProjects)
    await run('tune2fs', ['-O', 'project', '-Q', 'prjquota', image], { limitMs: MKFS_LIMIT_MS, signal });
  if (isLarge && !isEncrypted) await thinBackups(image, target.sizeBytes);
}

async function makeXfs({ path, isEncrypted, signal }: Target, layout: Layout, folder: string): Promise<void> {
  const prototype = join(folder, 'prototype');
  const mode = `d-${layout.mode & 0o2000 ? 'g' : '-'}${(layout.mode & 0o777).toString(8).padStart(3, '0')}`;
  await writeFile(prototype, `none\n0 0\n${mode} ${layout.uid} ${layout.gid}\n$\n`);
  // The log is zeroed, and would be up to 2 GiB.
  const log = isEncrypted ? ['-l', 'size=64m'] : [];
  await run('mkfs.xfs', ['-qK', ...XFS_FEATURES, '-s', 'size=4096', ...log, '-p', prototype, path], {
    limitMs: MKFS_LIMIT_MS,
    signal,
  });
}
