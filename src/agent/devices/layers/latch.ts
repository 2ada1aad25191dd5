import { Problem } from '../../../base/errors.ts';
import { addLatch, fitLatch, hasTripped, isQueueing } from '../../../linux/latch.ts';
import { limitRequests, withRequestLimit } from '../../../linux/request-queue.ts';
import { latchesOf } from '../attachments.ts';
import { checkForLostWrites } from '../latches.ts';
import { writeLimitOf } from '../write-limit.ts';
import { liveAttachment, type Layer } from './layer.ts';
import { addMapping, openMapping, removeMappings } from './mapping.ts';

/** The latch, which also keeps writes to the size that the kernel needs. */
export const latchLayer: Layer = {
  async build(stack) {
    const attachment = liveAttachment(stack);
    // This takes the kernel's report of any earlier failed write on the share mount, which would otherwise
    // count against the new volume.
    if (attachment.mode === 'write') await checkForLostWrites(stack.node, attachment);
    const latch = await addMapping(stack, 'latch', (label) => addLatch(label, attachment.loop));
    const limitBytes = await writeLimitOf(stack.node, attachment);
    if (limitBytes) await limitRequests(latch, limitBytes);
    await openMapping(stack, latch);
  },

  async resize(node, attachment) {
    const [latch, readLatch] = latchesOf(attachment);
    if (!latch) return;
    const queues = isQueueing(latch.label);
    for (const { label } of latchesOf(attachment)) {
      if (hasTripped(label))
        throw new Problem('busy', 'the volume is recovering from an I/O error, and cannot grow now');
    }
    // A new table takes its limits from the loop device, which meanwhile refuses any larger read.
    const limitBytes = await writeLimitOf(node, attachment);
    if (limitBytes && readLatch) await limitRequests(readLatch, limitBytes);
    await withRequestLimit(attachment.loop, limitBytes, () => fitLatch(latch.label, attachment.loop, queues));
    if (limitBytes) await limitRequests(latch, limitBytes);
  },

  remove: (node, attachment) => removeMappings(node, attachment, attachment.latch),
};
