import { hasCode, isProblem, Problem } from '../../base/errors.ts';
import { log } from '../../base/log.ts';
import { measure } from '../../base/metrics.ts';
import type { Progress } from '../../base/time.ts';
import { unmount } from '../../linux/mount.ts';
import { mountAt, readMountTable, type MountEntry } from '../../linux/mount-table.ts';
import { queueOf, type ShareQueue } from '../../share/queue.ts';
import { requireStorage } from '../../share/storage-presence.ts';
import { mountsOf, type Attachment } from '../devices/attachments.ts';
import { releaseAttachment } from '../devices/stack.ts';
import type { AgentNode } from '../node.ts';
import { resolveTarget } from './target.ts';

/** Unmounts whatever is at the target. After a volume's last mount it frees the device and the share. */
export function unpublish(node: AgentNode, path: string, progress: Progress): Promise<void> {
  const target = resolveTarget(path);
  return measure('unmount', () =>
    node.targets.run(target, async () => {
      progress.signal.throwIfAborted();
      const mount = mountAt(readMountTable(), target);
      if (!mount) return;
      const attachment = node.attachments.behind(mount);
      if (attachment)
        await node.volumes.run(attachment.id, () => unmountImage(node, attachment, mount, progress));
      else await unmountIn(queueOf(mount.source), mount, progress);
      log.info({ target }, 'unmounted');
      node.dropUnusedShares();
    }),
  );
}

async function unmountImage(
  node: AgentNode,
  attachment: Attachment,
  mount: MountEntry,
  progress: Progress,
): Promise<void> {
  const isLast = mountsOf(attachment, readMountTable()).length === 1;
  // The last unmount writes to the image. With the server away it would block, and no signal would end it.
  const share = isLast && node.shareOf(attachment);
  if (share) {
    await share
      .ping()
      .catch(rethrowIfAway)
      .then(() => requireStorage(share))
      .catch(rethrowIfAway);
  }
  await unmountIn(node.queueOf(attachment), mount, progress);
  // What cannot be released now, the background work releases later.
  if (isLast) await releaseAttachment(node, attachment.id);
}

function rethrowIfAway(error: unknown): void {
  if (isProblem(error, 'unreachable')) throw error;
}

async function unmountIn(queue: ShareQueue, mount: MountEntry, progress: Progress): Promise<void> {
  progress.report('writing out and unmounting');
  try {
    await queue(() => unmount(mount.path));
  } catch (error) {
    if (!hasCode(error, 'EBUSY')) throw error;
    throw new Problem('busy', `${mount.path} is still in use: \`fuser -vm\` on the node shows by what`, {
      cause: error,
    });
  }
}
