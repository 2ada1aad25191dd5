import { attachLoop, detachLoop, refreshCapacity, whenDetached } from '../../../linux/loop.ts';
import { isLive, type Attachment } from '../attachments.ts';
import { record, type Layer } from './layer.ts';

const DETACH_WAIT_MS = 3000;

export const loopLayer: Layer = {
  async build(stack) {
    const { locked, key, superblock, attachment } = stack;
    if (!locked) throw new Error('the image is not locked');
    const settings = {
      readOnly: attachment.mode === 'read',
      blockBytes: Math.min(4096, (key ?? superblock)?.sectorBytes ?? 512),
    };
    const { device, handle } = await locked.file.use(({ fd }) => attachLoop(fd, settings));
    stack.handles.push(handle);
    record(stack, { loop: { ...device, imagePath: locked.path } });
  },

  resize: (_, { loop }) => refreshCapacity(loop),

  async remove(node, attachment) {
    if (staysUnopened(attachment) && isLive(attachment))
      await node.queueOf(attachment)(() => detachLoop(attachment.loop));
    return !attachment.loop || whenDetached(attachment.loop, DETACH_WAIT_MS);
  },
};

/** The first release gave a raw block reader no latch. Nothing keeps its device open, so it was told to stay. */
function staysUnopened({ block, mode, latch }: Attachment): boolean {
  return block && mode === 'read' && !latch;
}
