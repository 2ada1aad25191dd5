// Copies a mounted volume as it is at one instant. The filesystem is never frozen: the kernel saves what
// pods overwrite from that instant on, the image is copied as it comes, and the saved chunks go on top.
import { messageOf, Problem } from '../../base/errors.ts';
import { log } from '../../base/log.ts';
import { formatBytes } from '../../base/quantity.ts';
import type { Progress } from '../../base/time.ts';
import { isOriginOn } from '../../linux/dm-snapshot.ts';
import { mountFilesystem, withItsOwnQuotas } from '../../linux/filesystem.ts';
import { readDiscardedBytes, readLoopTraffic } from '../../linux/io-stats.ts';
import { capacityBytes, readHead } from '../../linux/loop.ts';
import { parseSuperblock } from '../../linux/superblock.ts';
import type { Share } from '../../share/share.ts';
import { Interrupted, type WorkFolder } from '../../volume/format/work-folder.ts';
import { confirmStillOurs } from '../../volume/snapshots/capture.ts';
import type { CopyResult } from '../../volume/snapshots/request.ts';
import type { Attachment, LiveAttachment } from '../devices/attachments.ts';
import { openPlaintext, SnapshotDevices, type OpenDevice } from '../devices/layers/snapshot.ts';
import type { AgentNode } from '../node.ts';
import { applySavedChunks, openChunkStore } from './chunk-store.ts';
import { copyMountedImage } from './copy-image.ts';
import { writeOut } from './write-out.ts';

interface CopyJob {
  work: WorkFolder;
  unlessRevision?: string;
  isFlushed?: boolean;
  onInstant: () => void;
}

export async function takeCopy(
  node: AgentNode,
  seen: Attachment,
  { work, unlessRevision, isFlushed, onInstant }: CopyJob,
  progress: Progress,
): Promise<CopyResult> {
  const { share, imagePath } = work;
  let devices: SnapshotDevices | undefined;
  await using _devices = { [Symbol.asyncDispose]: async () => devices?.[Symbol.asyncDispose]() };
  await using store = await openChunkStore(seen.loop ? capacityBytes(seen.loop) : 0);

  const instant = await node.volumes.run(seen.id, async () => {
    progress.report('writing out what the pods have written');
    const { attachment, routerLabel } = await writeOut(node, share, seen);
    const revision = revisionOf(attachment);
    if (revision === unlessRevision) return undefined;
    progress.signal.throwIfAborted();
    devices = new SnapshotDevices(node, attachment, 'copy');
    return { attachment, routerLabel, revision, devices, ...(await devices.start(routerLabel, store)) };
  });
  if (!instant) return { state: 'unchanged' };
  onInstant();

  const { attachment, routerLabel, revision, origin, snapshot } = instant;
  const sizeBytes = capacityBytes(origin);
  const watched = { ...progress, signal: AbortSignal.any([progress.signal, instant.devices.signal]) };
  // A killed agent may have left a partial copy. It is emptied and not replaced, since the requester may have it open.
  const isLeft = await share.stat(imagePath);
  await using synced = await share.open(imagePath, isLeft ? 'write' : 'create');
  if (isLeft) await synced.use((handle) => handle.truncate(0));
  await synced.setLength(sizeBytes);
  await using unsynced = isFlushed ? await share.openUnsynced(imagePath) : undefined;
  const file = unsynced ?? synced;
  const image = { path: attachment.loop.imagePath, origin, sizeBytes };
  const copied = await copyMountedImage(image, { file, path: imagePath }, watched);
  progress.report("replaying the copy's journal");
  if (!attachment.block) await replayJournal(share, snapshot, attachment);

  if (!(await isOriginOn(routerLabel, origin))) throw new Interrupted('the volume was unmounted');
  const count = await instant.devices.stop();
  if (count === undefined) {
    throw new Problem(
      'full',
      `the volume's pods overwrote more during the copy than ${node.settings.requester.name} could keep (at most ${formatBytes((await store.stat()).size)}), or the volume has stopped: try again when it is quieter, or free space on that node's disk`,
    );
  }
  await confirmStillOurs(share, image.path);
  await applySavedChunks(store, file, { copied, count, sizeBytes }, watched);
  return { state: 'copied', sizeBytes, revision };
}

/**
 * A text that changes whenever the volume's content does. It is read before the snapshot starts, so that a write
 * in between counts as a later change. Discards count only for a raw block volume, since a trim changes no file.
 */
function revisionOf({ holderId, loop, block }: LiveAttachment): string {
  const changedBytes = readLoopTraffic(loop).writtenBytes + (block ? readDiscardedBytes(loop) : 0);
  return `${holderId} ${capacityBytes(loop)} ${changedBytes}`;
}

/**
 * At the instant the filesystem is as after a power cut. A mount makes it clean, and what that writes
 * lands among the saved chunks. One that cannot be mounted is still worth its copy.
 */
async function replayJournal(share: Share, snapshot: OpenDevice, attachment: Attachment): Promise<void> {
  try {
    await using plaintext = await openPlaintext(snapshot, attachment);
    const device = plaintext ?? snapshot;
    const superblock = parseSuperblock(await share.run(() => readHead(device)));
    if (!superblock) return;
    const mount = await share.run(() =>
      mountFilesystem(device, superblock.driver, withItsOwnQuotas(superblock, [])),
    );
    await share.run(() => mount[Symbol.asyncDispose]());
  } catch (error) {
    log.warn(`a copy's journal is left for its first mount: ${messageOf(error)}`);
  }
}
