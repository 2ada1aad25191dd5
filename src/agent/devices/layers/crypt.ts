import { createDevice } from '../../../linux/device-mapper.ts';
import { fitCrypt, readVolumeKey } from '../../../linux/dm-crypt.ts';
import { ShareFile } from '../../../share/share.ts';
import { deviceOf } from '../attachments.ts';
import { liveAttachment, type Layer } from './layer.ts';
import { addMapping, openMapping, removeMappings } from './mapping.ts';

/** The top of an encrypted volume's stack. So every layer below it, a snapshot's too, has only ciphertext. */
export const cryptLayer: Layer = {
  async build(stack) {
    const { key, image } = stack;
    if (!key) return;
    const below = deviceOf(liveAttachment(stack));
    const crypt = await addMapping(stack, 'crypt', createDevice);
    await fitCrypt(crypt.label, below, key);
    const handle = await openMapping(stack, crypt);
    const { share } = image.mounted;
    stack.superblock = await image.behaviour.inspect(
      new ShareFile(share, handle),
      share.describe(image.subDir),
    );
  },

  async resize(_, { crypt, ...below }) {
    if (crypt) await fitCrypt(crypt.label, deviceOf(below), await readVolumeKey(crypt.label));
  },

  remove: (node, attachment) => removeMappings(node, attachment, attachment.crypt),
};
