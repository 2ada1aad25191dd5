import { isProblem, messageOf } from '../../../base/errors.ts';
import { log } from '../../../base/log.ts';
import { imageIn, unlock } from '../../../volume/encryption/header.ts';
import { lockBareImage, lockImage, unmark } from '../../../volume/fencing/lock.ts';
import type { Layer } from './layer.ts';

/** The image's lock on the server, and the marker beside it. The lock itself ends with the loop device. */
export const lockLayer: Layer = {
  async build(stack) {
    const { mounted, subDir, behaviour, passphrases } = stack.image;
    const { holderId, mode } = stack.attachment;
    const { requester } = stack.node.settings;
    const holder = { holderId, mode, holderName: requester.name };
    stack.progress.report('locking the image');
    stack.locked = behaviour.hasMarker
      ? await lockImage(mounted, subDir, { holder, waitTimes: requester }, stack.progress)
      : await lockBareImage(mounted, subDir, mode);
    const label = mounted.share.describe(subDir);
    if (passphrases) {
      stack.progress.report('trying the passphrase');
      stack.key = await unlock(await imageIn(stack.locked.file, label), passphrases, stack.progress.signal);
    } else stack.superblock = await behaviour.inspect(stack.locked.file, label);
  },

  async remove(node, attachment, through) {
    try {
      const share = through ?? node.shareOf(attachment);
      if (share && !attachment.bare) {
        await share.ping();
        await unmark(share, attachment.subDir, attachment.holderId);
      }
    } catch (error) {
      if (isProblem(error, 'unreachable')) return false;
      log.warn(
        { volume: attachment.name },
        `left a marker behind, so the next mount will be a takeover: ${messageOf(error)}`,
      );
    }
    return true;
  },
};
