import { randomInt } from 'node:crypto';
import { hasCode, isProblem, Problem } from '../../../base/errors.ts';
import { MiB } from '../../../base/quantity.ts';
import { lineage, splitPath } from '../../../share/path.ts';
import type { Share } from '../../../share/share.ts';
import type { Creation } from '../../content/content.ts';
import { imageName } from '../../format/layout.ts';
import {
  createRecord,
  headerBytesOf,
  readRecord,
  recordPath,
  type VolumeRecord,
} from '../../format/record.ts';
import { requireSpace } from '../../format/size.ts';
import { clearStaging, inStagingFolder } from '../../format/staging.ts';
import { warnIfDense, writeImage, type Filler } from './file.ts';

/** The volume, if an earlier attempt made it. Fails if anything else has its folder. */
export async function findOwnVolume(
  share: Share,
  { subDir, pvName }: VolumeRecord,
): Promise<VolumeRecord | undefined> {
  if (!(await share.stat(subDir))) return undefined;
  const found = await readRecord(share, recordPath(subDir)).catch((error: unknown) => {
    if (isProblem(error, 'damaged') || hasCode(error, 'ENOTDIR')) return undefined;
    throw error;
  });
  if (found?.pvName !== pvName) {
    const owner = found
      ? `belongs to the volume ${found.pvName}`
      : 'exists already, and loopnas did not make it';
    throw new Problem(
      'exists',
      `${share.describe(subDir)} ${owner}: choose another subDir, or move that folder away`,
    );
  }
  await clearStaging(share, pvName);
  return found;
}

/** Builds the volume out of sight, then gives it its name in one rename. */
export async function createImageVolume(
  { mounted, progress, occupy }: Creation,
  record: VolumeRecord,
  fill: Filler,
): Promise<VolumeRecord> {
  const { share } = mounted;
  await refuseNesting(share, splitPath(record.subDir).parent);
  return inStagingFolder(share, record.pvName, async (staging) => {
    requireSpace(
      share.describe(),
      mounted.space.freeBytes,
      record.allocation === 'full' ? record.sizeBytes : MiB,
    );
    await mounted.locking(staging);
    const image = `${staging}/${imageName(firstGeneration(record))}`;
    await writeImage(
      share,
      image,
      { ...record, sizeBytes: record.sizeBytes + headerBytesOf(record) },
      fill,
      progress,
    );
    if (record.allocation === 'sparse' && !record.clonedFrom)
      await warnIfDense(share, image, record.sizeBytes);
    await createRecord(share, recordPath(staging), record);
    progress.signal.throwIfAborted();
    return occupy(() => publishFolder(share, staging, record));
  });
}

/** Renames a finished folder to the volume's `subDir`, unless an equal attempt got there first. */
export async function publishFolder(
  share: Share,
  staging: string,
  record: VolumeRecord,
): Promise<VolumeRecord> {
  await share.makeFolders(splitPath(record.subDir).parent);
  try {
    await share.rename(staging, record.subDir);
    return record;
  } catch (error) {
    const found = await findOwnVolume(share, record);
    if (!found) throw error;
    return found;
  }
}

/** Archiving or deleting the outer volume would take the inner one along. */
export async function refuseNesting(share: Share, folder: string): Promise<void> {
  for (const ancestor of lineage(folder)) {
    if ((await share.stat(recordPath(ancestor)))?.isFile()) {
      throw new Problem(
        'exists',
        `${share.describe(ancestor)} is the folder of an image volume: choose a subDir outside it`,
      );
    }
  }
}

/**
 * A folder that is not named after its PV can be used again by a later volume. A node that lost the
 * earlier one would reopen its image by name, so the two must not count through the same numbers.
 */
export function firstGeneration({ subDir, pvName }: VolumeRecord): number {
  return /^pvc-[0-9a-f-]{36}$/.test(pvName) && subDir.includes(pvName) ? 0 : randomInt(1e5, 1e9) * 1e4;
}
