import { attachLoop, refreshCapacity, whenDetached } from '../../../linux/loop.ts';
import { record, type Layer } from './layer.ts';

const DETACH_WAIT_MS = 3000;

export const loopLayer: Layer = {
  async build(stack) {
    const { locked, key, attachment } = stack;
    if (!locked) throw new Error('the image is not locked');
    const settings = {
      readOnly: attachment.mode === 'read',
      // Direct I/O must be in whole sectors, and programs expect those of an ordinary disk.
      blockBytes: key?.sectorBytes ?? 512,
    };
    const { device, handle } = await locked.file.use(({ fd }) => attachLoop(fd, settings));
    stack.handles.push(handle);
    record(stack, { loop: { ...device, imagePath: locked.path } });
  },

  resize: (_, { loop }) => refreshCapacity(loop),

  // The device goes by itself with its last user.
  remove: async (_, { loop }) => !loop || whenDetached(loop, DETACH_WAIT_MS),
};
