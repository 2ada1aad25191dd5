import type { Progress } from '../../base/time.ts';
import { makeFilesystem, type FsType, type RootDirectory } from '../../linux/mkfs.ts';
import type { VolumeRecord } from '../format/record.ts';
import { createImageVolume } from '../kinds/image/create.ts';
import type { Filler } from '../kinds/image/file.ts';
import { kindOf } from '../kinds/kind.ts';
import type { Creation } from './content.ts';
import { copyData, localFile } from './copy.ts';

export function createEmpty(creation: Creation): Promise<VolumeRecord> {
  const { plan, options, progress } = creation;
  const fill =
    kindOf(plan) === 'block'
      ? () => Promise.resolve()
      : withFilesystem(plan.fsType === 'xfs' ? 'xfs' : 'ext4', options.root, progress);
  return createImageVolume(creation, plan, fill);
}

export function withFilesystem(fsType: FsType, root: Partial<RootDirectory>, progress: Progress): Filler {
  return async (image) => {
    progress.report(`making an ${fsType} filesystem`);
    const { size } = await image.use((handle) => handle.stat());
    await using template = await makeFilesystem(fsType, size, { uid: 0, gid: 0, mode: 0o777, ...root });
    await copyData(localFile(template), image, false, progress);
  };
}
