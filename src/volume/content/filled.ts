// A mover fills the volume in a work folder, and outlives the controller. Here it gets its place.
import { unless } from '../../base/errors.ts';
import { joinPath, RESERVED_PREFIX, splitPath } from '../../share/path.ts';
import type { Share } from '../../share/share.ts';
import { isLitter } from '../../share/storage-presence.ts';
import { readRecord, recordPath, type VolumeRecord } from '../format/record.ts';
import { clearStaging, Interrupted, moverRootOf, WorkFolder } from '../format/work-folder.ts';
import { createDirectoryVolume } from '../kinds/directory/create.ts';
import { publishImage, refuseNesting, stagingFor } from '../kinds/image/create.ts';
import type { Creation, Filled } from './content.ts';

/** In the work folder of a directory volume, beside its record. */
export const FILES_FOLDER = 'files';

export async function createFilled(creation: Creation, content: Filled): Promise<VolumeRecord> {
  const { mounted, plan } = creation;
  const { share } = mounted;
  await refuseNesting(share, splitPath(plan.subDir).parent);
  return content.withFilled(plan, mounted, async (workId) => {
    const staging = new WorkFolder(share, moverRootOf(stagingFor(plan)), workId);
    // The mover may have been sent by an earlier attempt, which found another backup.
    const filled = await readRecord(share, recordPath(staging.path));
    if (filled?.pvName !== plan.pvName) throw new Interrupted('its work folder has gone');
    const record = await (plan.volumeType === 'image' ? publishImage : publishDirectory)(
      creation,
      staging,
      filled,
    );
    await clearStaging(share, stagingFor(plan), { hasMover: true });
    return record;
  });
}

/** Whether a mover has begun on the volume, and its work has not been put in place yet. */
export async function isBeingFilled(share: Share, plan: VolumeRecord): Promise<boolean> {
  return Boolean(await share.stat(moverRootOf(stagingFor(plan))));
}

export async function hasFiles(share: Share, folder: string): Promise<boolean> {
  const names = (await unless(['ENOTDIR'], share.names(folder))) ?? [];
  // What a server puts at a share's root is no volume's.
  return names.some((name) => !name.startsWith(RESERVED_PREFIX) && (folder !== '' || !isLitter(name)));
}

async function publishDirectory(
  creation: Creation,
  staging: WorkFolder,
  filled: VolumeRecord,
): Promise<VolumeRecord> {
  const { mounted, owners } = creation;
  const { share } = mounted;
  const files = `${staging.path}/${FILES_FOLDER}`;
  const record = await createDirectoryVolume({ ...creation, plan: filled });
  await owners.occupy(mounted, record, async (others) => {
    const names = await share.names(files);
    if (!names) return;
    // The source itself cannot be replaced, nor can a folder that another claim's pods have.
    if (record.subDir && others.length === 0 && (await share.removeEmptyFolder(record.subDir)))
      return share.rename(files, record.subDir);
    for (const name of names)
      await unless(['EEXIST'], share.rename(`${files}/${name}`, joinPath(record.subDir, name)));
  });
  return record;
}
