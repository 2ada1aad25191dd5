import { warnOnce } from '../../../base/log.ts';
import { createDevice } from '../../../linux/device-mapper.ts';
import { addLatch, fitLatch, isQueueing } from '../../../linux/latch.ts';
import { fitRouter } from '../../../linux/router.ts';
import { latchesOf } from '../attachments.ts';
import { writeLimitOf } from '../write-limit.ts';
import { liveAttachment, record, type Layer } from './layer.ts';
import { addMapping, openMapping, removeMappings } from './mapping.ts';

let hasModule = true;

/**
 * Where the latch limits writes, takes reads around it:
 *
 *   loop ─┬ latch ──────┬ router ── pod
 *         └ read latch ─┘
 */
export const routerLayer: Layer = {
  async build(stack) {
    const attachment = liveAttachment(stack);
    const [latch] = latchesOf(attachment);
    if (!latch || !hasModule || !(await writeLimitOf(stack.node, attachment))) return;
    const readLatch = await addMapping(stack, 'readLatch', (label) => addLatch(label, attachment.loop));
    const router = await addMapping(stack, 'router', createDevice);
    if (await fitRouter(router.label, readLatch, latch)) {
      for (const mapping of [readLatch, router]) await openMapping(stack, mapping);
      return;
    }
    hasModule = false;
    warnOnce('this kernel has no dm-delay module, so reads are as small as writes, and slower');
    await removeMappings(stack.node, attachment, router, readLatch);
    record(stack, { readLatch: undefined, router: undefined });
  },

  async resize(_, attachment) {
    const { router, loop } = attachment;
    const [latch, readLatch] = latchesOf(attachment);
    if (!router || !latch || !readLatch) return;
    await fitLatch(readLatch.label, loop, await isQueueing(readLatch.label));
    if (!(await fitRouter(router.label, readLatch, latch)))
      throw new Error(`the kernel refused a larger table for ${router.label}`);
  },

  remove: (node, attachment) => removeMappings(node, attachment, attachment.router, attachment.readLatch),
};
