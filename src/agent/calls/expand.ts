import { constants } from 'node:fs';
import { open } from 'node:fs/promises';
import { Problem } from '../../base/errors.ts';
import { log } from '../../base/log.ts';
import { measure } from '../../base/metrics.ts';
import { MiB } from '../../base/quantity.ts';
import { unattended, type Progress } from '../../base/time.ts';
import type { Extent } from '../../linux/file.ts';
import { growFilesystem } from '../../linux/filesystem.ts';
import { alignedBuffer } from '../../linux/libc.ts';
import { devicePath, readHead } from '../../linux/loop.ts';
import { DetachedMount } from '../../linux/mount.ts';
import { mountAt, readMountTable, type MountEntry } from '../../linux/mount-table.ts';
import { parseSuperblock } from '../../linux/superblock.ts';
import type { Share } from '../../share/share.ts';
import { reserve } from '../../volume/content/copy.ts';
import { growVolume } from '../../volume/grow.ts';
import { deviceOf, type LiveAttachment } from '../devices/attachments.ts';
import { cancelViews, hasSnapshotLayer, withWriteZeroes } from '../devices/layers/snapshot.ts';
import { requireCurrentStack } from '../devices/outdated.ts';
import { resizeStack } from '../devices/stack.ts';
import { examine } from '../health/condition.ts';
import { behaviourOf } from '../kinds/behaviours.ts';
import type { AgentNode } from '../node.ts';
import { resolveTarget } from './target.ts';

/** Grows the volume that is mounted at `path` to at least `requestedBytes`, and returns its size. It never shrinks one. */
export function expand(
  node: AgentNode,
  path: string,
  requestedBytes: number,
  progress: Progress,
): Promise<number> {
  const target = resolveTarget(path);
  return measure('expand', () =>
    node.targets.run(target, async () => {
      progress.signal.throwIfAborted();
      const mount = mountAt(readMountTable(), target);
      if (mount?.fsType === 'cifs') return requestedBytes;
      const attachment = mount && node.attachments.behind(mount);
      if (!attachment) throw new Problem('missing', `no loopnas volume is mounted at ${target}`);
      return node.volumes.run(attachment.id, () => grow(node, attachment, mount, requestedBytes, progress));
    }),
  );
}

/** The filesystem grows last, so that wherever a kill comes it is no larger than its recorded size. */
async function grow(
  node: AgentNode,
  attachment: LiveAttachment,
  mount: MountEntry,
  requestedBytes: number,
  progress: Progress,
): Promise<number> {
  const share = await requireGrowable(node, attachment, mount);
  const { loop } = attachment;
  const superblock = behaviourOf(attachment).hasFilesystem
    ? parseSuperblock(await share.run(() => readHead(attachment.crypt ? deviceOf(attachment) : loop)))
    : undefined;
  progress.report('growing the image');
  const sizeBytes = await growVolume(share, attachment.subDir, requestedBytes, {
    imagePath: loop.imagePath,
    filesystemBytes: superblock?.sizeBytes ?? 0,
    resizeDevices: () => share.run(() => resizeStack(node, attachment)),
    reserve: (extent) => reserveTail(share, attachment, extent, progress),
  });
  if (superblock && superblock.sizeBytes < sizeBytes) {
    progress.report('growing the filesystem');
    await using writable = await share.run(() => DetachedMount.clone(mount.path));
    writable.setAttributes(['nodev']);
    await withWriteZeroes(node, attachment, () =>
      share.run(() => growFilesystem(writable.path, superblock, sizeBytes)),
    );
  }
  log.info({ volume: attachment.name, sizeBytes }, 'grew');
  return sizeBytes;
}

async function requireGrowable(
  node: AgentNode,
  attachment: LiveAttachment,
  mount: MountEntry,
): Promise<Share> {
  const { growthRefusal } = behaviourOf(attachment);
  if (growthRefusal) throw new Problem('unsupported', growthRefusal);
  requireCurrentStack(attachment);
  if (attachment.mode === 'read') {
    throw new Problem(
      'busy',
      'the volume is mounted for reading only, and grows at its next mount for writing. Until then, give its pods readOnly: true under persistentVolumeClaim',
    );
  }
  await cancelViews(attachment, 'the volume had to grow');
  if (hasSnapshotLayer(node, attachment))
    throw new Problem('busy', 'a snapshot of the volume is being copied, and it grows once that is done');
  const { state, message } = await examine(node, attachment, mount);
  const share = node.shareOf(attachment);
  if (state === 'healthy' && share) return share;
  throw new Problem(
    'unreachable',
    `the volume cannot grow now: ${state !== 'healthy' ? message : 'its share was unmounted; restart the pod'}`,
  );
}

/**
 * Takes the server's space for the added part. It writes through the device, since the image's lock keeps out
 * every other handle.
 */
async function reserveTail(
  share: Share,
  attachment: LiveAttachment,
  extent: Extent,
  { report }: Progress,
): Promise<void> {
  await using device = await open(devicePath(deviceOf(attachment)), constants.O_WRONLY | constants.O_DIRECT);
  // It outlasts the call's deadline if it must, or each retry would start from the beginning.
  const progress = { ...unattended, report };
  await reserve({ use: (call) => share.run(() => call(device)) }, extent, alignedBuffer(4 * MiB), progress);
  await share.run(() => device.sync());
}
