import { Problem } from '../../base/errors.ts';
import { formatBytes } from '../../base/quantity.ts';
import { hasWriteLease } from '../../linux/file.ts';
import { joinPath, splitPath } from '../../share/path.ts';
import { imageIn, isLuks, unlock } from '../encryption/header.ts';
import { findFilesystem } from '../encryption/plaintext.ts';
import { lockBareImage } from '../fencing/lock.ts';
import { imageName, survey } from '../format/layout.ts';
import { createRecord, formatFields, recordPath, type VolumeRecord } from '../format/record.ts';
import { inStagingFolder } from '../format/work-folder.ts';
import {
  findOwnVolume,
  firstGeneration,
  publishFolder,
  refuseNesting,
  stagingFor,
} from '../kinds/image/create.ts';
import { settleVolume } from '../kinds/settle.ts';
import type { Creation } from './content.ts';

/**
 * Makes a volume of a bare image by moving it into a new folder. The folder and its record come
 * first and the move last, so the image is never anywhere that gets cleaned up, and a repeat finishes the job.
 */
export async function importImage(
  {
    mounted,
    owners,
    plan: wanted,
    readPassphrases,
  }: Pick<Creation, 'mounted' | 'owners' | 'plan' | 'readPassphrases'>,
  imagePath: string,
): Promise<VolumeRecord> {
  const { share } = mounted;
  const where = share.describe(imagePath);
  const earlier = await findOwnVolume(share, wanted);
  const isDone = earlier && survey((await share.names(wanted.subDir)) ?? []).generations.length > 0;
  const stats = await share.stat(imagePath);
  if (earlier && (earlier.importedFrom !== imagePath || (isDone && stats))) {
    throw new Problem('exists', `the volume ${wanted.pvName} exists already: choose another with --name`);
  }
  if (earlier && isDone) return earlier;
  if (!stats?.isFile())
    throw new Problem('missing', `${where} is not a file: give the image's path below the source`);
  await refuseNesting(share, splitPath(imagePath).parent);
  await refuseNesting(share, splitPath(wanted.subDir).parent);

  await using image = (await lockBareImage(mounted, imagePath, 'write')).file;
  // A mount made by hand takes no lock, but it does keep the file open.
  if ((await mounted.locking('')).grantsLeases && !(await image.use(({ fd }) => hasWriteLease(fd)))) {
    throw new Problem('busy', `${where} is open on another client of the server: unmount it there first`);
  }
  const key = (await isLuks(image))
    ? await unlock(await imageIn(image, where), await readPassphrases())
    : undefined;
  if (wanted.encryption && !key)
    throw new Problem(
      'invalid',
      `${where} is not encrypted, and the volumes of its class are: choose another with --class`,
    );
  const sizeBytes = stats.size - (key?.offsetBytes ?? 0);
  const superblock = await findFilesystem(image, key);
  if (!superblock) {
    throw new Problem(
      'invalid',
      `${where} does not start with an ext2, ext3, ext4 or xfs filesystem. An image with a partition table cannot be imported`,
    );
  }
  if (superblock.sizeBytes > sizeBytes) {
    throw new Problem(
      'damaged',
      `${where} is ${formatBytes(sizeBytes)} long, but its filesystem is ${formatBytes(superblock.sizeBytes)}: it was cut short`,
    );
  }

  const fresh = {
    ...wanted,
    ...formatFields(key?.offsetBytes),
    sizeBytes,
    fsType: superblock.fsType,
    importedFrom: imagePath,
  };
  const record =
    earlier ??
    (await inStagingFolder(share, stagingFor(wanted), async (staging) => {
      await createRecord(share, recordPath(staging.path), fresh);
      return owners.occupy(mounted, fresh, () => publishFolder(staging, fresh));
    }));
  await share.rename(imagePath, joinPath(record.subDir, imageName(firstGeneration(record))));
  await settleVolume(share, record);
  return record;
}
