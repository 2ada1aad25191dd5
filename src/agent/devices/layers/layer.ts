import type { FileHandle } from 'node:fs/promises';
import type { Progress } from '../../../base/time.ts';
import type { VolumeKey } from '../../../linux/dm-crypt.ts';
import type { Superblock } from '../../../linux/superblock.ts';
import type { Share, ShareFile } from '../../../share/share.ts';
import type { ImageToAttach } from '../../kinds/image/behaviour.ts';
import type { AgentNode } from '../../node.ts';
import { isLive, type Attachment, type LiveAttachment } from '../attachments.ts';

/** A stack as far as it has been built. */
export interface Building {
  readonly node: AgentNode;
  readonly image: ImageToAttach;
  readonly progress: Progress;
  attachment: Attachment;
  locked?: { file: ShareFile; path: string; wasTakenOver: boolean };
  key?: VolumeKey;
  superblock?: Superblock;
  /**
   * An open handle for each device, the topmost last. A device would go if it were closed before a mount or
   * another device uses it.
   */
  readonly handles: FileHandle[];
}

/** One step between an image and its pods. A layer that an attachment does not need does nothing. */
export interface Layer {
  /** Records what it makes before it makes it, so that `remove` can follow a kill at any point. */
  build?(stack: Building): Promise<void>;
  /** Takes on the size of what is below it. */
  resize?(node: AgentNode, attachment: LiveAttachment): Promise<void>;
  /**
   * Needs only the attachment's record and the kernel's state. False if the layer cannot go yet, which keeps
   * those below it too.
   */
  remove?(node: AgentNode, attachment: Attachment, through?: Share): Promise<boolean>;
}

export function record(stack: Building, change: Partial<Attachment>): void {
  stack.attachment = stack.node.attachments.save({ ...stack.attachment, ...change });
}

/** The stack's attachment, for the layers that are built once it has its loop device. */
export function liveAttachment({ attachment }: Building): LiveAttachment {
  if (isLive(attachment)) return attachment;
  throw new Error(`the loop device of ${attachment.name} has gone`);
}
