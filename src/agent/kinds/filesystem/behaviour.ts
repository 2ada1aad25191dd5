import { Problem } from '../../../base/errors.ts';
import { readSuperblock } from '../../../volume/kinds/image/file.ts';
import { requireRecordOf, type ImageBehaviour } from '../image/behaviour.ts';
import { openFilesystem } from './mount.ts';

export const filesystemBehaviour: ImageBehaviour = {
  kind: 'filesystem',
  hasMarker: true,
  hasFilesystem: true,
  find: (share, subDir) => requireRecordOf('filesystem', share, subDir),
  async inspect(image, label) {
    const superblock = await readSuperblock(image);
    if (superblock) return superblock;
    throw new Problem(
      'damaged',
      `${label} holds no ext2, ext3, ext4 or xfs filesystem, and loopnas never formats an image that exists: restore it from a backup, or run \`loopnas fsck --repair\` on it`,
    );
  },
  open: openFilesystem,
};
