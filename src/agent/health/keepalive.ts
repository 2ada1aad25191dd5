import { hasCode, isProblem, messageOf } from '../../base/errors.ts';
import { readHead } from '../../linux/loop.ts';
import { LOGIN_REFUSALS } from '../../share/login-guard.ts';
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
  let isRefused = false;
  try {
    // A read of a loop device cannot be interrupted, and would keep the agent from exiting.
    await share?.ping();
  } catch (error) {
    if (isProblem(error, 'unreachable')) return { state: 'away', message: error.message };
    isRefused = hasCode(error, ...LOGIN_REFUSALS);
  }
  try {
    await (share ? share.run.bind(share) : queue)(() => readHead(attachment.loop));
  } catch (error) {
    if (isRefused) {
      const message = `${attachment.source} now refuses the login with which the volume was mounted.`;
      return { state: 'failed', cause: 'login', message };
    }
    const { parent, name } = splitPath(attachment.loop.imagePath);
    const isStillThere = await share?.names(parent).then(
      (names) => names?.includes(name) ?? false,
      () => true,
    );
    return isStillThere === false
      ? {
          state: 'fenced',
          cause: 'fenced',
          message: 'the volume was taken over while this node was out of touch, and all I/O here fails.',
        }
      : { state: 'failed', cause: 'unreadable', message: `the image cannot be read (${messageOf(error)}).` };
  }
  return undefined;
}
