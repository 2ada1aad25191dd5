import { warnOnce } from '../../../base/log.ts';
import { createDevice } from '../../../linux/device-mapper.ts';
import { addLatch, fitLatch, isQueueing } from '../../../linux/latch.ts';
import { fitRouter } from '../../../linux/router.ts';
import { latchesOf, type Attachment } from '../attachments.ts';
import { writeLimitOf } from '../write-limit.ts';
import { liveAttachment, record, type Layer } from './layer.ts';
import { addMapping, openMapping, removeMappings } from './mapping.ts';

let hasDelayModule = true;

/**
 * Gives a writer a device whose table a snapshot can change. Where the latch limits writes, it takes reads around it:
 *
 *   loop ─┬ latch ──────┬ router ── pod
 *         └ read latch ─┘
 */
export const routerLayer: Layer = {
  async build(stack) {
    const attachment = liveAttachment(stack);
    const [latch] = latchesOf(attachment);
    if (!latch || attachment.mode === 'read') return;
    const readLatch =
      hasDelayModule && (await writeLimitOf(stack.node, attachment))
        ? await addMapping(stack, 'readLatch', (label) => addLatch(label, attachment.loop))
        : undefined;
    const router = await addMapping(stack, 'router', createDevice);
    if (await fitRouter(router.label, readLatch, latch)) {
      if (readLatch) await openMapping(stack, readLatch);
    } else {
      hasDelayModule = false;
      warnOnce('this kernel has no dm-delay module, so reads are as small as writes, and slower');
      await removeMappings(stack.node, attachment, readLatch);
      record(stack, { readLatch: undefined });
      await route(router.label, stack.attachment);
    }
    await openMapping(stack, router);
  },

  async resize(_, attachment) {
    const { router, loop } = attachment;
    const [, readLatch] = latchesOf(attachment);
    if (readLatch) await fitLatch(readLatch.label, loop, isQueueing(readLatch.label));
    if (router) await route(router.label, attachment);
  },

  remove: (node, attachment) => removeMappings(node, attachment, attachment.router, attachment.readLatch),
};

/** Gives a device the router's usual table, which leads to the attachment's latches. */
export async function route(label: string, attachment: Attachment): Promise<void> {
  const [latch, readLatch] = latchesOf(attachment);
  if (!latch || !(await fitRouter(label, readLatch, latch)))
    throw new Error(`the kernel refused a table for ${label}`);
}
