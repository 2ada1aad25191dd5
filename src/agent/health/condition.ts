import { lstat } from 'node:fs/promises';
import { succeeds } from '../../base/errors.ts';
import { countExt4Errors } from '../../linux/filesystem.ts';
import { hasTripped, isQueueing } from '../../linux/latch.ts';
import type { MountEntry } from '../../linux/mount-table.ts';
import { workingSpaceBytes } from '../../volume/format/size.ts';
import { deviceOf, latchesOf, type LiveAttachment } from '../devices/attachments.ts';
import type { AgentNode } from '../node.ts';
import { loginRefused, type Fault, type Stop } from './fault.ts';
import { readImage } from './keepalive.ts';
import type { StopCause } from './stop-report.ts';

export type Condition = Fault | { state: 'healthy'; message: string };

export const HEALTHY: Condition = { state: 'healthy', message: 'the volume is healthy' };

/** Asks the server, the devices and the filesystem how a mounted volume is. */
export async function examine(
  node: AgentNode,
  attachment: LiveAttachment,
  mount: MountEntry,
): Promise<Condition> {
  // The record is read again: if the attachment has been disconnected since, its loop device may be another volume's.
  if (node.attachments.get(attachment.id)?.isDisconnected) return loginRefused(attachment.source);
  if (node.hostMounts.has(attachment.shareKey, 'shut-down')) return loginRefused(attachment.source);
  const fault = await readImage(node, attachment);
  if (fault) return fault;
  const hasLatchFailed = latchesOf(attachment).some(hasFailedForGood);
  if (!hasLatchFailed && !(await hasFilesystemFailed(node, attachment, mount))) return HEALTHY;

  const stop = (cause: StopCause, reason: string): Stop => ({
    state: 'failed',
    cause,
    message: `the volume has stopped writing after an error: ${reason}.`,
  });
  const space = node.shareOf(attachment)?.lastSeen?.space;
  if (space && space.freeBytes < workingSpaceBytes(space))
    return stop('full', `the share ${attachment.source} is full`);
  return hasLatchFailed
    ? stop('write', `a request to ${attachment.source} failed, and could not be repeated`)
    : stop('filesystem', 'its filesystem met one, which `dmesg` on the node shows');
}

/** Asks only the kernel, and so costs the server nothing. */
export async function showsTrouble(
  node: AgentNode,
  attachment: LiveAttachment,
  mount: MountEntry,
): Promise<boolean> {
  return (
    latchesOf(attachment).some(({ label }) => hasTripped(label)) ||
    hasFilesystemFailed(node, attachment, mount)
  );
}

function hasFailedForGood({ label }: { label: string }): boolean {
  return hasTripped(label) && !isQueueing(label);
}

async function hasFilesystemFailed(
  node: AgentNode,
  attachment: LiveAttachment,
  mount: MountEntry,
): Promise<boolean> {
  // What a pod keeps on a raw block volume is its own affair.
  if (attachment.block) return false;
  if (mount.fsType !== 'xfs') return countExt4Errors(deviceOf(attachment)) > 0;
  // After a fatal error xfs fails every call.
  const statting = node.queueOf(attachment)(() => lstat(mount.path));
  return !(await succeeds(['EIO'], statting));
}
