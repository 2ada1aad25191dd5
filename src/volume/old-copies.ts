// Servers keep what was deleted, in recycle bins and snapshot folders of any name. None of it is a volume.
import { isSamePath, splitPath } from '../share/path.ts';
import { mayBeServerFolder } from '../share/server-names.ts';
import type { Share } from '../share/share.ts';
import { isArchive } from './format/archive.ts';
import type { VolumeRecord } from './format/record.ts';

/**
 * Why what `record` tells of is not to be used where it was found, as the end of a sentence.
 * `folder` is where its volume would be, below the source.
 */
export function whyOldCopy(
  share: Share,
  folder: string,
  { path, subDir, deletedAt }: Pick<VolumeRecord, 'path' | 'subDir' | 'deletedAt'>,
): string | undefined {
  // A record of the first release has no `path`.
  const whole = share.fromRoot(folder);
  if (path ? isSamePath(whole, path) : isSamePath(folder, subDir)) return undefined;
  // A folder that was moved out of the bin by hand still has `deletedAt`, so the place is looked at first.
  if (deletedAt && !isArchive(folder, subDir))
    return `it was deleted at ${deletedAt}, and the server's recycle bin has kept it. To bring it back, move it out of there, and remove "deletedAt" from its record`;
  const ownNames = path?.toLowerCase().split('/');
  const keeper = splitPath(folder)
    .parent.split('/')
    .find((name) => ownNames && mayBeServerFolder(name) && !ownNames.includes(name.toLowerCase()));
  return (
    keeper &&
    `${keeper} looks like a recycle bin or a snapshot folder of the server. To use what is in it, make it a part of the source`
  );
}
