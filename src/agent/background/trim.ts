import { log, warnOnce } from '../../base/log.ts';
import { measure } from '../../base/metrics.ts';
import { trimFilesystem } from '../../linux/filesystem.ts';
import { DetachedMount } from '../../linux/mount.ts';
import type { MountEntry } from '../../linux/mount-table.ts';
import type { Attachment, LiveAttachment } from '../devices/attachments.ts';
import { behaviourOf } from '../kinds/behaviours.ts';
import type { AgentNode } from '../node.ts';

// Pods that live less than a trim interval would otherwise never give space back.
const FIRST_TRIM_MS = 600_000;

export function isTrimDue(attachment: Attachment, intervalMs: number): boolean {
  const { mode, allocation, attachedAtMs, trimmedAtMs } = attachment;
  if (intervalMs === 0 || mode === 'read' || allocation === 'full' || !behaviourOf(attachment).hasFilesystem)
    return false;
  return (
    Date.now() >=
    (trimmedAtMs ? trimmedAtMs + intervalMs : attachedAtMs + Math.min(intervalMs, FIRST_TRIM_MS))
  );
}

/** Gives the space of deleted files back to the server. */
export async function trim(node: AgentNode, attachment: LiveAttachment, mount: MountEntry): Promise<void> {
  node.attachments.save({ ...attachment, trimmedAtMs: Date.now() });
  const share = node.shareOf(attachment);
  if (!share) return;
  await share.ping();
  const bytes = await measure('trim', async () => {
    await using writable = await share.run(() => DetachedMount.clone(mount.path));
    writable.setAttributes(['nodev']);
    return await share.run(() => trimFilesystem(writable.path));
  });
  if (bytes === undefined)
    warnOnce(`${attachment.source} cannot punch holes, so deleted data does not free space there`);
  else log.debug({ volume: attachment.name, bytes }, 'trimmed');
}
