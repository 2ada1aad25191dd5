import { ensureBareImage } from '../../../volume/kinds/bare/create.ts';
import { filesystemBehaviour } from '../filesystem/behaviour.ts';
import type { ImageBehaviour } from '../image/behaviour.ts';

/** A filesystem in a file with no folder or record, as fnordian/cv keeps it. */
export const bareBehaviour: ImageBehaviour = {
  ...filesystemBehaviour,
  kind: 'bare',
  hasMarker: false,
  growthRefusal: 'a bare image cannot grow: adopt it with `loopnas import` first',
  find: (share, name, progress) => ensureBareImage(share, name, progress).then(() => undefined),
};
