import { hasCode, isProblem, messageOf } from '../../base/errors.ts';
import { within } from '../../base/time.ts';
import { readHead } from '../../linux/loop.ts';
import { LOGIN_REFUSALS } from '../../share/login-guard.ts';
import { splitPath } from '../../share/path.ts';
import type { ShareQueue } from '../../share/queue.ts';
import type { Share } from '../../share/share.ts';
import { requireStorage } from '../../share/storage-presence.ts';
import type { LiveAttachment } from '../devices/attachments.ts';
import type { AgentNode } from '../node.ts';
import { loginRefused, type Fault } from './fault.ts';

const REFUSED_READ_MS = 2000;
const reads = new Map<string, Promise<unknown>>();

/**
 * Reads the image through its loop device, and says why if it cannot. That makes the kernel reopen and
 * lock the image after a reconnect, which it otherwise puts off until the next I/O.
 */
export async function readImage(node: AgentNode, attachment: LiveAttachment): Promise<Fault | undefined> {
  const share = node.shareOf(attachment);
  const queue = node.queueOf(attachment);
  let isRefused = false;
  try {
    // A read of a loop device cannot be interrupted, and would keep the agent from exiting.
    if (share) await node.passwords.withNewest(attachment.shareKey, () => share.ping());
  } catch (error) {
    if (isProblem(error, 'unreachable')) return { state: 'away', message: error.message };
    isRefused = hasCode(error, ...LOGIN_REFUSALS);
  }
  try {
    const read = readOnce(attachment, share ? share.run.bind(share) : queue);
    // With its login refused, a read may wait for ever behind a write.
    await (isRefused ? within(REFUSED_READ_MS, read, () => new Error('the read waits')) : read);
    return undefined;
  } catch (error) {
    if (isRefused) return loginRefused(attachment.source);
    const message = `the image cannot be read (${messageOf(error)}).`;
    return (
      (share && (await findLoss(share, attachment))) ?? { state: 'failed', cause: 'unreadable', message }
    );
  }
}

/** Callers share a read that is under way, so a volume blocks one thread at most. */
function readOnce({ holderId, loop }: LiveAttachment, queue: ShareQueue): Promise<unknown> {
  const read = reads.get(holderId) ?? queue(() => readHead(loop)).finally(() => reads.delete(holderId));
  reads.set(holderId, read);
  return read;
}

/** How the image has gone from the server, if it has. */
async function findLoss(share: Share, { loop }: LiveAttachment): Promise<Fault | undefined> {
  const { parent, name } = splitPath(loop.imagePath);
  try {
    await requireStorage(share);
    if ((await share.names(parent))?.includes(name)) return undefined;
  } catch (error) {
    return isProblem(error, 'unreachable') ? { state: 'away', message: error.message } : undefined;
  }
  return {
    state: 'fenced',
    cause: 'fenced',
    message: 'the volume was taken over while this node was out of touch, and all I/O here fails.',
  };
}
