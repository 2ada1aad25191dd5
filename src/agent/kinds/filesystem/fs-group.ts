import { constants, type Stats } from 'node:fs';
import { chmod, lchown, lstat, open, readdir } from 'node:fs/promises';
import { unless } from '../../../base/errors.ts';
import type { ShareQueue } from '../../../share/queue.ts';

const GROUP_READ_WRITE = 0o660;
const DIRECTORY_BITS = 0o2770;
// The kernel takes 4,096 bytes of a path, and a pod can make a longer one step by step.
const LONG_PATH_BYTES = 3000;

/**
 * Gives every file to `gid`, as the kubelet would. Unless `isAlways`, a root that has it shows that this was done, so
 * the root is changed last. `root` must be on a mount that follows no symlinks, since a pod may be changing it.
 */
export async function applyFsGroup(
  root: string,
  gid: number,
  queue: ShareQueue,
  { isAlways = false } = {},
): Promise<void> {
  if (!isAlways && isOpenTo(gid, await queue(() => lstat(root)))) return;
  await applyBelow(Buffer.from(root), gid, queue);
}

// Paths are bytes, since a file's name need not be UTF-8.
async function applyBelow(path: Buffer, gid: number, queue: ShareQueue): Promise<void> {
  const stats = await queue(() => lstat(path));
  if (stats.isDirectory()) {
    await using shortcut =
      path.length > LONG_PATH_BYTES ? await queue(() => open(path, constants.O_DIRECTORY)) : undefined;
    const folder = shortcut ? Buffer.from(`/proc/self/fd/${shortcut.fd}`) : path;
    for (const name of await queue(() => readdir(path, { encoding: 'buffer' }))) {
      await unless(['ENOENT'], applyBelow(Buffer.concat([folder, Buffer.from('/'), name]), gid, queue));
    }
  }
  if (isOpenTo(gid, stats)) return;
  await queue(async () => {
    await lchown(path, -1, gid);
    if (!stats.isSymbolicLink()) await chmod(path, (stats.mode & 0o7777) | bitsFor(stats));
  });
}

function isOpenTo(gid: number, stats: Stats): boolean {
  return stats.gid === gid && (stats.mode & bitsFor(stats)) === bitsFor(stats);
}

function bitsFor(stats: Stats): number {
  return stats.isDirectory() ? DIRECTORY_BITS : GROUP_READ_WRITE;
}
