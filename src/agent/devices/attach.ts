import type { FileHandle } from 'node:fs/promises';
import { isProblem, messageOf, Problem } from '../../base/errors.ts';
import { log } from '../../base/log.ts';
import { formatReference } from '../../base/reference.ts';
import type { Progress } from '../../base/time.ts';
import { attachLoop, detachLoop, whenDetached } from '../../linux/loop.ts';
import type { Superblock } from '../../linux/superblock.ts';
import type { MountedShare } from '../../share/pool.ts';
import type { Share } from '../../share/share.ts';
import { formatSource } from '../../share/source.ts';
import { lockBareImage, lockImage, newHolder, unmark } from '../../volume/fencing/lock.ts';
import { readSuperblock } from '../../volume/kinds/image/file.ts';
import type { LockMode } from '../../volume/format/layout.ts';
import type { VolumeRecord } from '../../volume/format/record.ts';
import { attachmentId, isLive, type Attachment, type LiveAttachment } from './attachments.ts';
import { buildStack, removeStack } from './stack.ts';
import { checkForLostWrites } from './latches.ts';
import type { AgentNode } from '../node.ts';

/** An image that has just been put on a loop device. */
export interface Attached {
  attachment: LiveAttachment;
  /** Keeps the device until something mounts it. */
  device: FileHandle;
  superblock: Superblock | undefined;
  wasTakenOver: boolean;
}

export interface ImageToAttach {
  mounted: MountedShare;
  subDir: string;
  /** Absent for a bare image. */
  record: VolumeRecord | undefined;
  block: boolean;
}

const DETACH_WAIT_MS = 3000;

/** Locks an image and puts it on a loop device. After a failure, `releaseAttachment` clears what is left. */
export async function attachImage(
  node: AgentNode,
  image: ImageToAttach,
  mode: LockMode,
  progress: Progress,
): Promise<Attached> {
  const { mounted, subDir, record, block } = image;
  const { requester } = node.settings;
  const holder = newHolder(requester, mode);
  const announced = node.attachments.save({
    id: attachmentId(mounted.share.source, subDir),
    shareKey: mounted.key,
    source: formatSource(mounted.share.source),
    subDir,
    name: record?.claim ? formatReference(record.claim) : (record?.pvName ?? subDir),
    holderId: holder.holderId,
    mode,
    block,
    bare: !record,
    allocation: record?.allocation ?? 'sparse',
    attachedAtMs: Date.now(),
  });

  progress.report('locking the image');
  const locked = record
    ? await lockImage(mounted, subDir, { holder, waitTimes: requester }, progress)
    : await lockBareImage(mounted, subDir, mode);
  await using file = locked.file;
  const superblock = block ? undefined : await readSuperblock(file);
  if (!block && !superblock) {
    throw new Problem(
      'damaged',
      `${mounted.share.describe(subDir)} holds no ext2, ext3, ext4 or xfs filesystem, and loopnas never formats an image that exists: restore it from a backup, or run \`loopnas fsck --repair\` on it`,
    );
  }
  const settings = { readOnly: mode === 'read', blockBytes: Math.min(4096, superblock?.sectorBytes ?? 512) };
  const { device, handle } = await file.use(({ fd }) => attachLoop(fd, settings));
  const attachment = node.attachments.save({ ...announced, loop: { ...device, imagePath: locked.path } });
  const found = { superblock, wasTakenOver: locked.wasTakenOver };
  if (mode === 'read') return { attachment, device: handle, ...found };
  try {
    // A failure from before must not count against this volume.
    await checkForLostWrites(node, attachment);
    const connection = await node.resetFilter.identify(mounted.share, mounted.key);
    const covered = node.attachments.save({ ...attachment, connection });
    await node.resetFilter.update();
    return { ...(await mounted.share.run(() => buildStack(node, covered))), ...found };
  } finally {
    await mounted.share.run(() => handle.close());
  }
}

/**
 * Ends an attachment that has no mounts. The marker goes only after the loop device has, so this
 * returns false while anything keeps the device, or the server is away.
 */
export async function releaseAttachment(node: AgentNode, id: string, through?: Share): Promise<boolean> {
  const attachment = node.attachments.get(id);
  if (!attachment) return true;
  if (!(await awaitDetach(node, attachment))) return false;
  try {
    const share = through ?? node.shareOf(attachment);
    if (share && !attachment.bare) {
      await share.ping();
      await unmark(share, attachment.subDir, attachment.holderId);
    }
  } catch (error) {
    if (isProblem(error, 'unreachable')) return false;
    log.warn(
      { volume: attachment.name },
      `left a marker behind, so the next mount will be a takeover: ${messageOf(error)}`,
    );
  }
  node.attachments.delete(id);
  return true;
}

async function awaitDetach(node: AgentNode, attachment: Attachment): Promise<boolean> {
  const { latch, loop, block } = attachment;
  const queue = node.queueOf(attachment);
  if (latch) await queue(() => removeStack(attachment));
  else if (block && isLive(attachment)) await queue(() => detachLoop(attachment.loop));
  return !loop || whenDetached(loop, DETACH_WAIT_MS);
}
