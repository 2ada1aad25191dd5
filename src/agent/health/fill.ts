import { statfs } from 'node:fs/promises';
import type { Fill } from '../../base/fill.ts';
import type { MountEntry } from '../../linux/mount-table.ts';
import { queueOf } from '../../share/queue.ts';

const pending = new Map<string, Promise<Fill>>();

/** Callers share one call for each filesystem, so a dead one takes a single thread. */
export function measureFill({ device, path, source }: MountEntry): Promise<Fill> {
  let amounts = pending.get(device);
  if (!amounts) {
    amounts = queueOf(source)(() => statfs(path))
      .then(({ bsize, blocks, bfree, bavail, files, ffree }) => ({
        bytes: { total: blocks * bsize, used: (blocks - bfree) * bsize, available: bavail * bsize },
        inodes: files > 0 ? { total: files, used: files - ffree, available: ffree } : undefined,
      }))
      .finally(() => pending.delete(device));
    pending.set(device, amounts);
  }
  return amounts;
}
