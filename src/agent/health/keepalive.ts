import { isProblem, messageOf } from '../../base/errors.ts';
import { readHead } from '../../linux/loop.ts';
import { splitPath } from '../../share/path.ts';
import type { LiveAttachment } from '../devices/attachments.ts';
import type { AgentNode } from '../node.ts';
import type { Condition } from './condition.ts';

/**
 * Reads the image through its loop device, and says why if it cannot. That makes the kernel reopen and
 * lock the image after a reconnect, which it otherwise puts off until the next I/O.
 */
export async function readImage(node: AgentNode, attachment: LiveAttachment): Promise<Condition | undefined> {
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
  return undefined;
}
