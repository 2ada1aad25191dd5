import { existsSync, rmSync, writeFileSync } from 'node:fs';
import { readdir, statfs } from 'node:fs/promises';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { hasCode } from '../../base/errors.ts';
import { KeyedQueue } from '../../base/keyed-queue.ts';
import { log } from '../../base/log.ts';
import { checkWrites } from '../../linux/file.ts';
import { hasTripped, isQueueing, resetLatch, stopQueueing } from '../../linux/latch.ts';
import { isStorageAway } from '../../share/storage-presence.ts';
import type { AgentNode } from '../node.ts';
import { latchesOf, type Attachment } from './attachments.ts';

// An error that comes straight back this often is not from a reconnect.
const MAX_RESETS = 5;
const RETRY_MS = 200;
const NO_ANSWER = ['EAGAIN', 'EINTR', 'EHOSTDOWN'];

// The checks of a share mount run one at a time. The share's own queue may be full of calls that wait for a latch.
const turns = new KeyedQueue();

/** Lets a tripped latch go on if the kernel has hidden no failed write, and otherwise makes it fail for good. */
export async function tendLatch(
  node: AgentNode,
  attachment: Attachment,
  latch: { label: string },
): Promise<void> {
  const { loop, name } = attachment;
  if (!loop) return;
  for (let resets = 0; hasTripped(latch.label) && isQueueing(latch.label); resets++) {
    if (await mustWait(node, attachment)) return;
    await checkForLostWrites(node, attachment);
    if (resets === MAX_RESETS) await stopQueueing(latch.label);
    if (!isQueueing(latch.label)) return log.warn({ volume: name }, 'I/O failed, and the volume is stopped');
    await resetLatch(latch.label, loop);
    await sleep(RETRY_MS);
  }
}

/** While the NAS is away or without its disks, every repeat would fail. A refused login is mended first, if it can be. */
async function mustWait(node: AgentNode, attachment: Attachment): Promise<boolean> {
  const share = node.shareOf(attachment);
  if (!share) return false;
  await node.passwords
    .withNewest(attachment.shareKey, () => statfs(share.localPath('')))
    .catch(() => undefined);
  return isStorageAway((folder) => readdir(share.localPath(folder), { withFileTypes: true })).catch(
    (error: unknown) => hasCode(error, ...NO_ANSWER),
  );
}

/**
 * The kernel tells once, and only for a whole share mount, that a write has failed. Any of its
 * volumes may then have lost data, so none of their latches is ever reset again.
 */
export function checkForLostWrites(node: AgentNode, attachment: Attachment): Promise<void> {
  return turns.run(attachment.shareKey, async () => {
    // This file exists from when the kernel is asked until its answer is acted on. If it is there already, an
    // agent was killed in between and the answer is gone, so a write counts as lost.
    const asking = join(node.settings.runDir, `checking-${attachment.shareKey}`);
    const wasInterrupted = existsSync(asking);
    const share = node.shareOf(attachment);
    const hasLostNone = share && (await askKernel(share.localPath(''), () => writeFileSync(asking, '')));
    if (wasInterrupted || !hasLostNone) {
      const writers = node.attachments
        .all()
        .filter(({ shareKey, mode }) => shareKey === attachment.shareKey && mode === 'write');
      for (const { label } of writers.flatMap(latchesOf)) await stopQueueing(label);
    }
    rmSync(asking, { force: true });
  });
}

async function askKernel(mountPath: string, beforeAsking: () => void): Promise<boolean> {
  try {
    return await checkWrites(mountPath, beforeAsking);
  } catch (error) {
    // Opening the share met a reconnect. Nothing is decided, and the next round tries again.
    if (hasCode(error, ...NO_ANSWER)) throw error;
    return false;
  }
}
