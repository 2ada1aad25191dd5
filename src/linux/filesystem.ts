import { readFileSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { hasCode, unless } from '../base/errors.ts';
import { call } from './libc.ts';
import { devicePath, type Device } from './loop.ts';
import { DetachedMount, type MountParameter } from './mount.ts';
import { withContainerLabel } from './selinux.ts';
import type { Superblock } from './superblock.ts';

// The tools that wrap these calls look at every mount of the host, and so hang on any dead share.
const IOCTL = { ext4Resize: 0x40086610, xfsGrow: 0x4010586e, trim: 0xc0185879 };

const defaultParameters: Record<Superblock['driver'], MountParameter[]> = {
  // Otherwise each file that is being written out holds a part of the journal, and a hundred fill it.
  ext4: [['dioread_lock', true]],
  xfs: [],
};

const fixedParameters: Record<Superblock['driver'], MountParameter[]> = {
  // An image could otherwise ask for errors=panic. Unused inode tables are holes, so already zero.
  ext4: [
    ['errors', 'remount-ro'],
    ['noinit_itable', true],
  ],
  // A clone has the UUID of its source, and xfs would refuse to mount both.
  xfs: [['nouuid', true]],
};

/** A second mount of one device shares the first one's filesystem, and with it its parameters. */
export function mountFilesystem(
  device: Device,
  driver: Superblock['driver'],
  parameters: MountParameter[],
  { isEncrypted = false } = {},
): Promise<DetachedMount> {
  // Holes decrypt to noise, which a repair of the filesystem would have to tell from inodes.
  const zeroing: MountParameter[] = isEncrypted && driver === 'ext4' ? [['init_itable', '10']] : [];
  return DetachedMount.create(driver, [
    ['source', devicePath(device)],
    ...defaultParameters[driver],
    ...withContainerLabel(parameters, 'defcontext'),
    ...fixedParameters[driver],
    ...zeroing,
  ]);
}

/** The parameters, with the quotas that the filesystem has in place of those that they ask for. */
export function withItsOwnQuotas(
  { quotaOptions }: Superblock,
  parameters: MountParameter[],
): MountParameter[] {
  const others = parameters.filter(([name]) => !/(quota|qnoenforce)$/.test(name));
  return [...others, ...quotaOptions.map((name) => [name, true] as const)];
}

/** Grows a mounted filesystem. Does nothing if it has that size already. */
export async function growFilesystem(
  mountPath: string,
  superblock: Superblock,
  sizeBytes: number,
): Promise<void> {
  const request = Buffer.alloc(16);
  request.writeBigUInt64LE(BigInt(Math.floor(sizeBytes / superblock.blockBytes)), 0);
  request.writeUInt32LE(superblock.inodePercent, 8);
  await using root = await open(mountPath, 'r');
  await call('ioctl', root.fd, superblock.driver === 'xfs' ? IOCTL.xfsGrow : IOCTL.ext4Resize, request);
}

/** Discards free blocks. Returns their bytes, or undefined where the device cannot discard. */
export async function trimFilesystem(mountPath: string): Promise<number | undefined> {
  const range = Buffer.alloc(24);
  range.writeBigUInt64LE(2n ** 63n, 8);
  await using root = await open(mountPath, 'r');
  const result = await unless(['ENOTSUP'], call('ioctl', root.fd, IOCTL.trim, range));
  return result === undefined ? undefined : Number(range.readBigUInt64LE(8));
}

/** How many errors ext4 has met since its last check; 0 for any other device. */
export function countExt4Errors(device: Device): number {
  try {
    return Number(readFileSync(`/sys/fs/ext4/${device.name}/errors_count`, 'utf8'));
  } catch (error) {
    if (hasCode(error, 'ENOENT', 'ENODEV')) return 0;
    throw error;
  }
}
