import { Problem } from '../../base/errors.ts';
import { imageIn, unlock, type Image } from '../encryption/header.ts';
import { findFilesystem } from '../encryption/plaintext.ts';
import { headerBytesOf, type VolumeRecord } from '../format/record.ts';
import { createImageVolume } from '../kinds/image/create.ts';
import { kindOf } from '../kinds/kind.ts';
import { folderOf, imagePathOf, requireSnapshot } from '../snapshots/store.ts';
import type { Content, Creation } from './content.ts';
import { fillFrom, planCopy } from './copy-plan.ts';

export async function createFromSnapshot(
  creation: Creation,
  content: Extract<Content, { from: 'snapshot' }>,
): Promise<VolumeRecord> {
  const { store, plan } = creation;
  return store.use(content.access, async ({ share }) => {
    const { volume } = (await requireSnapshot(share, content.place)).record;
    await using original = await share.open(imagePathOf(content.place), 'read');
    const image = await imageIn(original, share.describe(folderOf(content.place)));
    const sizeBytes = image.sizeBytes - headerBytesOf(volume);
    const changesMode = content.allowsModeChange && kindOf(volume) !== kindOf(plan);
    const fsType = changesMode ? plan.fsType && (await filesystemIn(image, volume, creation)) : volume.fsType;
    const record = planCopy(creation, { ...volume, fsType, sizeBytes }, 'snapshot');
    return await createImageVolume(creation, record, (copy, path) =>
      fillFrom(creation, { ...image, file: original }, copy, path),
    );
  });
}

async function filesystemIn(
  image: Image,
  { encryption }: VolumeRecord,
  { readPassphrases }: Creation,
): Promise<VolumeRecord['fsType']> {
  const superblock = await findFilesystem(
    image.file,
    encryption && (await unlock(image, await readPassphrases())),
  );
  if (superblock) return superblock.fsType;
  throw new Problem(
    'invalid',
    'the snapshot holds no ext4 or xfs filesystem: give the claim volumeMode Block',
  );
}
