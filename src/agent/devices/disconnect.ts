import { loadTable } from '../../linux/device-mapper.ts';
import { hasRequestsInFlight } from '../../linux/io-stats.ts';
import { readMountTable } from '../../linux/mount-table.ts';
import type { AgentNode } from '../node.ts';
import { isLive, latchesOf, mountsOf, type Attachment } from './attachments.ts';

/**
 * Takes the image from under a volume whose login is refused, so that its share can be unmounted. Until
 * then the kernel tries the old password each second, and without a pause while a write waits, and
 * a server may lock the account for that.
 * The pods keep their device, which fails all I/O.
 */
export function disconnect(node: AgentNode, { id, holderId }: Attachment): Promise<void> {
  return node.volumes.run(id, async () => {
    const attachment = node.attachments.get(id);
    if (attachment?.holderId !== holderId || !attachment.latch || !isLive(attachment)) return;
    if (mountsOf(attachment, readMountTable()).length === 0) return;
    if (!attachment.isDisconnected) await node.hostMounts.shutDown(attachment.shareKey);
    // Loading a new table would wait for the requests in flight, and no signal would end that wait.
    if (hasRequestsInFlight(attachment.loop)) return;
    node.attachments.save({ ...attachment, isDisconnected: true, connection: undefined });
    for (const latch of latchesOf(attachment))
      await loadTable(latch.label, { sizeOf: latch, target: 'error', parameters: '' });
    node.dropUnusedShares();
  });
}
