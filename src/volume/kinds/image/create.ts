import { randomInt } from 'node:crypto';
import { Problem, unless, unlessProblem } from '../../../base/errors.ts';
import { isProvisionedName } from '../../../base/names.ts';
import { MiB } from '../../../base/quantity.ts';
import { lineage, splitPath } from '../../../share/path.ts';
import type { Share } from '../../../share/share.ts';
import type { Creation } from '../../content/content.ts';
import { requireReservable } from '../../content/reservation.ts';
import { hasClaim } from '../../format/identity.ts';
import { imageName } from '../../format/layout.ts';
import {
  createRecord,
  headerBytesOf,
  readRecord,
  recordPath,
  type VolumeRecord,
} from '../../format/record.ts';
import { requireSpace } from '../../format/size.ts';
import {
  clearStaging,
  inStagingFolder,
  type StagingPlace,
  type WorkFolder,
} from '../../format/work-folder.ts';
import { warnIfDense, writeImage, type Filler } from './file.ts';

/** The volume, if an earlier attempt made it. Fails if anything else has its folder. */
export async function findOwnVolume(share: Share, plan: VolumeRecord): Promise<VolumeRecord | undefined> {
  const { subDir, pvName } = plan;
  if (!(await share.stat(subDir))) return undefined;
  const found = await findRecord(share, subDir);
  if (found?.pvName !== pvName)
    throw new Problem('exists', `${share.describe(subDir)} ${objectionTo(found, plan)}`);
  await clearStaging(share, stagingFor(plan), { hasMover: true });
  return found;
}

export function stagingFor({ pvName, subDir }: Pick<VolumeRecord, 'pvName' | 'subDir'>): StagingPlace {
  return { volumeName: pvName, destination: splitPath(subDir).parent };
}

/** Undefined for whatever is not an image volume's folder. */
export function findRecord(share: Share, folder: string): Promise<VolumeRecord | undefined> {
  return unlessProblem(['damaged'], unless(['ENOTDIR'], readRecord(share, recordPath(folder))));
}

function objectionTo(found: VolumeRecord | undefined, plan: VolumeRecord): string {
  if (!found)
    return 'exists already, and loopnas did not make it: to use the files in it, set volumeType: directory in the class; for a new image, choose another subDir';
  return hasClaim(found, plan.claim)
    ? `belongs to the volume ${found.pvName}, of an earlier claim of this name: to take it back, set onExisting: reuse in the class; for a new image, rename the claim`
    : `belongs to the volume ${found.pvName}: give each claim a subDir of its own, as \${pvc.metadata.namespace}/\${pvc.metadata.name} does, or set volumeType: directory to share one`;
}

/** Builds the volume out of sight, then gives it its name in one rename. */
export async function createImageVolume(
  creation: Creation,
  record: VolumeRecord,
  fill: Filler,
): Promise<VolumeRecord> {
  const { share } = creation.mounted;
  await refuseNesting(share, splitPath(record.subDir).parent);
  return inStagingFolder(share, stagingFor(record), async (staging) => {
    const image = await buildImage(creation, staging, record, fill);
    if (record.allocation === 'sparse' && !record.clonedFrom)
      await warnIfDense(share, image, record.sizeBytes);
    return publishImage(creation, staging, record);
  });
}

/** Writes a new volume's image, and then its record, into a work folder. Gives the image's path. */
export async function buildImage(
  { mounted, progress }: Pick<Creation, 'mounted' | 'progress'>,
  staging: WorkFolder,
  record: VolumeRecord,
  fill: Filler,
): Promise<string> {
  const { share } = mounted;
  requireSpace(
    share.describe(),
    mounted.space.freeBytes,
    record.allocation === 'full' ? record.sizeBytes : MiB,
  );
  await mounted.locking(staging.path);
  if (record.allocation === 'full') await requireReservable(share, staging.path);
  const image = `${staging.path}/${imageName(firstGeneration(record))}`;
  const sizeBytes = record.sizeBytes + headerBytesOf(record);
  await share.withFolder(staging.path, async (inside) => {
    await writeImage(inside, image, { ...record, sizeBytes }, fill, progress);
    await createRecord(inside, recordPath(staging.path), record);
  });
  return image;
}

export async function publishImage(
  { mounted, owners, progress, makeWay }: Creation,
  staging: WorkFolder,
  record: VolumeRecord,
): Promise<VolumeRecord> {
  progress.signal.throwIfAborted();
  await makeWay?.();
  return owners.occupy(mounted, record, () => publishFolder(staging, record));
}

/** Renames a finished folder to the volume's `subDir`, unless an equal attempt got there first. */
export async function publishFolder(
  { share, path }: WorkFolder,
  record: VolumeRecord,
): Promise<VolumeRecord> {
  await share.makeFolders(splitPath(record.subDir).parent);
  try {
    await share.rename(path, record.subDir);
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
  return isProvisionedName(pvName) && subDir.includes(pvName) ? 0 : randomInt(1e5, 1e9) * 1e4;
}
