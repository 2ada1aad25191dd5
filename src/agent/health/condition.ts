import { lstat } from 'node:fs/promises';
import { isProblem, messageOf, succeeds } from '../../base/errors.ts';
import { countExt4Errors } from '../../linux/filesystem.ts';
import { hasTripped, isQueueing } from '../../linux/latch.ts';
import { readHead } from '../../linux/loop.ts';
import type { MountEntry } from '../../linux/mount-table.ts';
import { splitPath } from '../../share/path.ts';
import { deviceOf, latchesOf, type LiveAttachment } from '../devices/attachments.ts';
import type { AgentNode } from '../node.ts';

export interface Condition {
  state: 'healthy' | 'away' | 'fenced' | 'failed';
  message: string;
}

export const HEALTHY: Condition = { state: 'healthy', message: 'the volume is healthy' };

/**
 * Reads the image through its loop device. Besides telling how the volume is, this makes the kernel
 * reopen and lock the image after a reconnect, which it otherwise puts off until the next I/O.
 */
export async function examine(
  node: AgentNode,
  attachment: LiveAttachment,
  mount: MountEntry,
): Promise<Condition> {
  const share = node.shareOf(attachment);
  const queue = node.queueOf(attachment);
  try {
    // A read of a loop device cannot be interrupted, and would keep the agent from exiting.
    await share?.ping();
  } catch (error) {
    if (isProblem(error, 'unreachable')) return { state: 'away', message: error.message };
  }
  try {
    await (share ? share.run.bind(share) : queue)(() => readHead(attachment.loop));
  } catch (error) {
    const { parent, name } = splitPath(attachment.loop.imagePath);
    const isStillThere = await share?.names(parent).then(
      (names) => names?.includes(name) ?? false,
      () => true,
    );
    return isStillThere === false
      ? {
          state: 'fenced',
          message: 'the volume was taken over while this node was out of touch, and all I/O here fails',
        }
      : {
          state: 'failed',
          message: `the image cannot be read (${messageOf(error)}): was the password changed?`,
        };
  }
  // After a fatal error xfs fails every call.
  const hasFailed =
    (await Promise.all(latchesOf(attachment).map(hasFailedForGood))).includes(true) ||
    countExt4Errors(deviceOf(attachment)) > 0 ||
    !(await succeeds(
      ['EIO'],
      queue(() => lstat(mount.path)),
    ));
  return hasFailed
    ? {
        state: 'failed',
        message:
          'the filesystem has stopped writing after an error: the share was full, or a write could not be sent.',
      }
    : HEALTHY;
}

async function hasFailedForGood({ label }: { label: string }): Promise<boolean> {
  return (await hasTripped(label)) && !(await isQueueing(label));
}
