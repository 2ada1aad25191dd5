import type { VolumeRecord } from '../format/record.ts';

/**
 * What a volume is. Each kind has a folder here and in the agent, and `image/` has what the first three share.
 *
 * - `filesystem`: an image with ext4 or xfs, in a folder of its own
 * - `block`: the same, but the pod gets the device
 * - `bare`: a filesystem's image with no folder or record
 * - `directory`: a plain folder of the share
 */
export type VolumeKind = ImageKind | 'directory';
export type ImageKind = 'filesystem' | 'block' | 'bare';

export function kindOf({
  volumeType,
  fsType,
}: Pick<VolumeRecord, 'volumeType' | 'fsType'>): Exclude<VolumeKind, 'bare'> {
  if (volumeType === 'directory') return 'directory';
  return fsType === undefined ? 'block' : 'filesystem';
}
