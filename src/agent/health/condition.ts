import { lstat } from 'node:fs/promises';
import { succeeds } from '../../base/errors.ts';
import { countExt4Errors } from '../../linux/filesystem.ts';
import { hasTripped, isQueueing } from '../../linux/latch.ts';
import type { MountEntry } from '../../linux/mount-table.ts';
import { deviceOf, latchesOf, type LiveAttachment } from '../devices/attachments.ts';
import type { AgentNode } from '../node.ts';
import { readImage } from './keepalive.ts';

export interface Condition {
  state: 'healthy' | 'away' | 'fenced' | 'failed';
  message: string;
}

export const HEALTHY: Condition = { state: 'healthy', message: 'the volume is healthy' };

/** Asks the server, the devices and the filesystem how a mounted volume is. */
export async function examine(
  node: AgentNode,
  attachment: LiveAttachment,
  mount: MountEntry,
): Promise<Condition> {
  const fault = await readImage(node, attachment);
  if (fault) return fault;
  const queue = node.queueOf(attachment);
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
