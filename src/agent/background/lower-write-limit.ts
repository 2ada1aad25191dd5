import { isStackedOn } from '../../linux/device-mapper.ts';
import type { MountEntry } from '../../linux/mount-table.ts';
import { limitRequests, requestLimitBytes } from '../../linux/request-queue.ts';
import { isLive, latchesOf, type Attachment } from '../devices/attachments.ts';
import { writeLimitOf } from '../devices/write-limit.ts';
import type { AgentNode } from '../node.ts';

/** Lowers a stack's write limit if the server is back with a smaller maximum write. */
export async function lowerWriteLimit(node: AgentNode, seen: Attachment, table: MountEntry[]): Promise<void> {
  const [latch] = latchesOf(seen);
  const share = node.shareOf(seen);
  if (!latch || !share) return;
  const limitBytes = await writeLimitOf(node, seen, table);
  if (!limitBytes || node.volumes.isBusy(seen.id) || requestLimitBytes(latch) <= limitBytes) return;
  // Changing a queue waits for its requests in flight, and no signal ends that wait. So the server must answer first.
  if (!(await share.ping().catch(() => undefined))) return;
  await node.volumes.run(seen.id, () =>
    share.run(async () => {
      const current = node.attachments.get(seen.id);
      if (
        current?.holderId === seen.holderId &&
        isLive(current) &&
        isStackedOn(latch.name, current.loop.name)
      )
        await limitRequests(latch, limitBytes);
    }),
  );
}
