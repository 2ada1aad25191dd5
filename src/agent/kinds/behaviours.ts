import type { ImageKind } from '../../volume/kinds/kind.ts';
import type { Attachment } from '../devices/attachments.ts';
import { bareBehaviour } from './bare/behaviour.ts';
import { blockBehaviour } from './block/behaviour.ts';
import { filesystemBehaviour } from './filesystem/behaviour.ts';
import type { ImageBehaviour } from './image/behaviour.ts';

export const behaviours: Record<ImageKind, ImageBehaviour> = {
  filesystem: filesystemBehaviour,
  block: blockBehaviour,
  bare: bareBehaviour,
};

export function behaviourOf({ block, bare }: Attachment): ImageBehaviour {
  return behaviours[block ? 'block' : bare ? 'bare' : 'filesystem'];
}
