// What a volume may do with its folder, given the others whose folders overlap it.
import { isSamePath, isWithin } from '../../share/path.ts';
import { type Owner } from './owner.ts';

export type Removal = 'delete' | 'archive' | 'discard';

/**
 * Why a new volume may not have its path, as the end of a sentence. A class may make volumes overlap
 * on purpose. But anyone can name a claim, so a name must never lead to what is another's.
 */
export function objectionTo(wanted: Owner, others: Owner[]): string | undefined {
  for (const other of others) {
    const isInside = isWithin(wanted.path, other.path);
    if (other.volumeType === 'image' && isInside && other.path.length < wanted.path.length)
      return `lies in the folder of the image volume ${other.pvName}: choose a subDir outside it`;
    if (other.state === 'archived' && isInside && isReachedByName(other, wanted))
      return 'is an archive, or lies in one: give the claim another name';
    if (
      other.namespace !== wanted.namespace &&
      (isReachedByName(other, wanted) || isReachedByName(wanted, other))
    )
      return `overlaps the volume ${other.pvName} of another namespace, because of a claim's name: rename the claim, or start subDir with \${pvc.metadata.namespace} in the classes of this share`;
  }
  return undefined;
}

/** Why a volume's data must stay where it is. */
export function reasonToKeep(volume: Owner, others: Owner[], removal: Removal): string | undefined {
  if (volume.volumeType === 'directory' && !volume.ownsFolder) return 'loopnas did not make it';
  const user = others.find((other) => {
    // A directory volume further up does not keep an image: retiring that removes only the image's own files.
    if (volume.volumeType === 'image')
      return removal === 'archive' ? isWithin(other.path, volume.path) : isSamePath(other.path, volume.path);
    // Two that both wait to be archived go together, if they have the same folder.
    return !(removal === 'archive' && other.state === 'awaitsArchive' && isSamePath(other.path, volume.path));
  });
  return user && `the volume ${user.pvName} has data in it too`;
}

/** Whether `other` is in the way of `named` only because of the name of its claim. */
function isReachedByName(other: Owner, named: Owner): boolean {
  return named.fixedPath !== undefined && !isWithin(named.fixedPath, other.path);
}
