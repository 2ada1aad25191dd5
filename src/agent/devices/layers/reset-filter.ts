import { record, type Layer } from './layer.ts';

/** Has the node's reset filter cover a writer's connection. The rules go some time after their last attachment. */
export const resetFilterLayer: Layer = {
  async build(stack) {
    const { node, image, attachment } = stack;
    if (attachment.mode === 'read') return;
    const connection = await node.resetFilter.identify(image.mounted.share, image.mounted.key);
    if (!connection) return;
    record(stack, { connection });
    await node.resetFilter.update();
  },
};
