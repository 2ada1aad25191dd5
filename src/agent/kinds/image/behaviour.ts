import { Problem } from '../../../base/errors.ts';
import type { Progress } from '../../../base/time.ts';
import type { DetachedMount } from '../../../linux/mount.ts';
import type { Superblock } from '../../../linux/superblock.ts';
import type { MountOptions } from '../../../share/options.ts';
import type { Share, ShareFile } from '../../../share/share.ts';
import type { MountedShare } from '../../../share/store.ts';
import type { Passphrases } from '../../../volume/encryption/passphrases.ts';
import { requireRecord, type VolumeRecord } from '../../../volume/format/record.ts';
import { kindOf, type ImageKind } from '../../../volume/kinds/kind.ts';
import type { LiveAttachment } from '../../devices/attachments.ts';
import type { AgentNode } from '../../node.ts';

/** An image that has been found on its share, and has no devices yet. */
export interface ImageToAttach {
  mounted: MountedShare;
  subDir: string;
  behaviour: ImageBehaviour;
  /** Absent for a bare image. */
  record: VolumeRecord | undefined;
  /** Set if the image must be encrypted. */
  passphrases?: Passphrases;
}

/** An image that has just been given its devices. */
export interface Attached {
  node: AgentNode;
  attachment: LiveAttachment;
  superblock: Superblock | undefined;
  wasTakenOver: boolean;
}

/** What differs on a node between the kinds of volume that are an image. */
export interface ImageBehaviour {
  kind: ImageKind;
  /** Whether it has a folder of its own, and so is fenced by markers. */
  hasMarker: boolean;
  /** Whether pods get a filesystem, which can have an fsGroup and be trimmed, or else the device. */
  hasFilesystem: boolean;
  /** Why it cannot grow, if it cannot. */
  growthRefusal?: string;
  /** Makes sure that the volume is there, and gives its record if it has one. */
  find(share: Share, subDir: string, progress: Progress): Promise<VolumeRecord | undefined>;
  /** Looks at the locked image before it gets its devices. */
  inspect(image: ShareFile, label: string): Promise<Superblock | undefined>;
  /** Gives the mount that pods get, still detached, with no path. */
  open(
    image: ImageToAttach,
    attached: Attached,
    options: MountOptions,
    progress: Progress,
  ): Promise<DetachedMount>;
}

export async function requireRecordOf(kind: ImageKind, share: Share, subDir: string): Promise<VolumeRecord> {
  const record = await requireRecord(share, subDir);
  if ((kindOf(record) === 'block') === (kind === 'block')) return record;
  throw new Problem(
    'unsupported',
    `${share.describe(subDir)} has volumeMode ${kind === 'block' ? 'Filesystem' : 'Block'}: use it as that`,
  );
}
