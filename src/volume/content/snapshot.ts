import { Problem } from '../../base/errors.ts';
import type { ShareFile } from '../../share/share.ts';
import type { VolumeRecord } from '../format/record.ts';
import { createImageVolume } from '../kinds/image/create.ts';
import { readSuperblock } from '../kinds/image/file.ts';
import { kindOf } from '../kinds/kind.ts';
import { imagePathOf, requireSnapshot } from '../snapshots/store.ts';
import type { Content, Creation } from './content.ts';
import { copyImage } from './copy.ts';
import { planCopy } from './copy-plan.ts';

export async function createFromSnapshot(
  creation: Creation<Extract<Content, { from: 'snapshot' }>>,
): Promise<VolumeRecord> {
  const { pool, plan, content, progress } = creation;
  // Asked now as well, so that a refusal does not come after a long copy.
  await creation.occupy(() => Promise.resolve());
  return pool.use(content.access, async ({ share }) => {
    const { volume } = (await requireSnapshot(share, content.place)).record;
    await using original = await share.open(imagePathOf(content.place), 'read');
    const { size: sizeBytes } = await original.use((handle) => handle.stat());
    const changesMode = content.allowsModeChange && kindOf(volume) !== kindOf(plan);
    const fsType = changesMode ? plan.fsType && (await filesystemIn(original)) : volume.fsType;
    const record = planCopy(creation, { volumeType: 'image', fsType, sizeBytes }, 'snapshot');
    return await createImageVolume(creation, record, (image, path) =>
      copyImage(original, image, path, progress),
    );
  });
}

async function filesystemIn(image: ShareFile): Promise<VolumeRecord['fsType']> {
  const superblock = await readSuperblock(image);
  if (superblock) return superblock.fsType;
  throw new Problem(
    'invalid',
    'the snapshot holds no ext4 or xfs filesystem: give the claim volumeMode Block',
  );
}
