import { isStackedOn } from '../../linux/device-mapper.ts';
import type { MountEntry } from '../../linux/mount-table.ts';
import { limitRequests, requestLimitBytes, tuneForNetwork } from '../../linux/request-queue.ts';
import { isLive, latchesOf, type Attachment, type LiveAttachment } from '../devices/attachments.ts';
import { writeLimitOf } from '../devices/write-limit.ts';
import type { AgentNode } from '../node.ts';

/**
 * Tunes the queues of a stack, which takes too long for a mount to wait for. It also lowers the
 * stack's write limit if the server is back with a smaller maximum write.
 */
export class Adjuster {
  readonly #node: AgentNode;
  /** The holder ids of the attachments whose queues this process has tuned. */
  #tuned = new Set<string>();

  constructor(node: AgentNode) {
    this.#node = node;
  }

  forgetAllBut(attachments: Attachment[]): void {
    this.#tuned = new Set(attachments.map(({ holderId }) => holderId).filter((id) => this.#tuned.has(id)));
  }

  async adjust(seen: Attachment, table: MountEntry[]): Promise<void> {
    const node = this.#node;
    const [latch] = latchesOf(seen);
    const share = node.shareOf(seen);
    if (!latch || !share) return;
    const limitBytes = (await writeLimitOf(node, seen, table)) ?? Infinity;
    if (node.volumes.isBusy(seen.id)) return;
    const isTooLarge = limitBytes < Infinity && requestLimitBytes(latch) > limitBytes;
    if (isTooLarge || !this.#tuned.has(seen.holderId)) {
      // Changing a queue waits for its requests in flight, and no signal ends that wait. So the server must answer first.
      if (!(await share.ping().catch(() => undefined))) return;
      await node.volumes.run(seen.id, () => share.run(() => this.#setQueues(seen, limitBytes)));
      this.#tuned.add(seen.holderId);
    }
  }

  async #setQueues(seen: Attachment, limitBytes: number): Promise<void> {
    const attachment = this.#current(seen);
    if (!attachment) return;
    for (const latch of latchesOf(attachment)) {
      if (!isStackedOn(latch.name, attachment.loop.name)) return;
      if (latch === attachment.latch) await limitRequests(latch, limitBytes);
      await tuneForNetwork(latch);
    }
  }

  #current({ id, holderId }: Attachment): LiveAttachment | undefined {
    const attachment = this.#node.attachments.get(id);
    return attachment?.holderId === holderId && isLive(attachment) ? attachment : undefined;
  }
}
