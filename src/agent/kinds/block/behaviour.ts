import { devicePath } from '../../../linux/loop.ts';
import { DetachedMount } from '../../../linux/mount.ts';
import { deviceOf } from '../../devices/attachments.ts';
import { requireRecordOf, type ImageBehaviour } from '../image/behaviour.ts';

/** The pod gets the device node, and loopnas never looks at what it holds. */
export const blockBehaviour: ImageBehaviour = {
  kind: 'block',
  hasMarker: true,
  hasFilesystem: false,
  find: (share, subDir) => requireRecordOf('block', share, subDir),
  inspect: () => Promise.resolve(undefined),
  open: (_, { attachment }) => DetachedMount.clone(devicePath(deviceOf(attachment))),
};
