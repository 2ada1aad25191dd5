import { open } from 'node:fs/promises';
import { Problem } from '../../base/errors.ts';
import { checkWrites } from '../../linux/file.ts';
import { devicePath } from '../../linux/loop.ts';
import { readMountTable } from '../../linux/mount-table.ts';
import type { Share } from '../../share/share.ts';
import { Interrupted } from '../../volume/format/work-folder.ts';
import { deviceOf, isLive, mountsOf, type Attachment, type LiveAttachment } from '../devices/attachments.ts';
import { requireCurrentStack } from '../devices/outdated.ts';
import { examine } from '../health/condition.ts';
import type { AgentNode } from '../node.ts';

/** Makes sure that the volume is mounted and well, and puts all that was written so far on the server. */
export async function writeOut(
  node: AgentNode,
  share: Share,
  { id, holderId }: Attachment,
): Promise<{ attachment: LiveAttachment; routerLabel: string }> {
  const attachment = node.attachments.get(id);
  const [mount] = attachment?.holderId === holderId ? mountsOf(attachment, readMountTable()) : [];
  if (!attachment || !mount || !isLive(attachment)) throw new Interrupted('the volume was unmounted');
  requireCurrentStack(attachment);
  if (!attachment.router) throw new Error(`${attachment.name} is not mounted for writing`);
  const where = `${share.describe(attachment.subDir)} on ${node.settings.requester.name}`;
  const { state, message } = await examine(node, attachment, mount);
  if (state !== 'healthy') throw new Problem('busy', `${where} cannot be copied now: ${message}`);
  const isWritten = await share.run(async () => {
    if (!attachment.block) return checkWrites(mount.path);
    await using device = await open(devicePath(deviceOf(attachment)), 'r');
    return await device.sync().then(() => true);
  });
  if (!isWritten) throw new Problem('busy', `${where} cannot be copied now: a write to it has failed`);
  return { attachment, routerLabel: attachment.router.label };
}
