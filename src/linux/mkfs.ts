import { mkdtemp, open, rm, writeFile, type FileHandle } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { MiB } from '../base/quantity.ts';
import { run } from './run.ts';

export type FsType = 'ext4' | 'xfs';

export interface RootDirectory {
  uid: number;
  gid: number;
  mode: number;
}

export const minimumBytes: Record<FsType, number> = { ext4: 16 * MiB, xfs: 300 * MiB };

// Listed in full, so that a newer mkfs adds nothing that an older kernel cannot mount. resize_inode
// would cost 4 MiB in each image, and sparse_super2 would stop online growth.
const EXT4_FEATURES =
  'none,has_journal,ext_attr,dir_index,filetype,extent,64bit,flex_bg,sparse_super,large_file,huge_file,dir_nlink,extra_isize,metadata_csum';
const EXT4_BYTES_PER_INODE = 16384;
// Growth adds groups with as many inodes as the first has, so even a tiny volume gets a full group's.
const EXT4_INODES_PER_GROUP = 8192;

/**
 * Makes an empty filesystem in a sparse, nameless local file. Callers copy it to the share, so no
 * mkfs is ever pointed at a share, and no child process can hang on one.
 */
export async function makeFilesystem(
  fsType: FsType,
  sizeBytes: number,
  root: RootDirectory,
): Promise<FileHandle> {
  const folder = await mkdtemp(join(tmpdir(), 'loopnas-mkfs-'));
  try {
    const image = join(folder, 'image');
    await using file = await open(image, 'wx', 0o600);
    await file.truncate(sizeBytes);
    await (fsType === 'ext4' ? makeExt4(image, sizeBytes, root) : makeXfs(image, root));
    return await open(image, 'r');
  } finally {
    await rm(folder, { recursive: true, force: true });
  }
}

async function makeExt4(image: string, sizeBytes: number, root: RootDirectory): Promise<void> {
  const inodes = Math.max(EXT4_INODES_PER_GROUP, Math.floor(sizeBytes / EXT4_BYTES_PER_INODE));
  const extended = `nodiscard,assume_storage_prezeroed=1,root_owner=${root.uid}:${root.gid}`;
  await run('mkfs.ext4', [
    '-qF',
    '-b4096',
    '-I256',
    '-m0',
    `-N${inodes}`,
    '-O',
    EXT4_FEATURES,
    '-E',
    extended,
    image,
  ]);
  // Databases refuse a data directory that holds lost+found.
  const script = `${image}.script`;
  await writeFile(script, `rmdir lost+found\nset_inode_field / mode 0${(0o40000 | root.mode).toString(8)}\n`);
  await run('debugfs', ['-w', '-f', script, image]);
}

async function makeXfs(image: string, root: RootDirectory): Promise<void> {
  const prototype = `${image}.prototype`;
  const mode = `d-${root.mode & 0o2000 ? 'g' : '-'}${(root.mode & 0o777).toString(8).padStart(3, '0')}`;
  await writeFile(prototype, `none\n0 0\n${mode} ${root.uid} ${root.gid}\n$\n`);
  await run('mkfs.xfs', ['-qK', '-s', 'size=4096', '-i', 'nrext64=0', '-p', prototype, image]);
}
