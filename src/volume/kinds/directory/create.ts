import { Problem } from '../../../base/errors.ts';
import { isSamePath } from '../../../share/path.ts';
import type { Share } from '../../../share/share.ts';
import type { Creation } from '../../content/content.ts';
import { RECORD_NAME } from '../../format/layout.ts';
import { createRecord, readRecord, type VolumeRecord } from '../../format/record.ts';
import { inStagingFolder } from '../../format/work-folder.ts';
import type { Owner } from '../../owners/owner.ts';
import { refuseNesting } from '../image/create.ts';
import { DIRECTORY_RECORDS, directoryRecordPath, stateOf } from './records.ts';

/** Makes the folder, or takes the one that is there. Only one that loopnas made is ever deleted. */
export function createDirectoryVolume({ mounted, owners, plan }: Creation): Promise<VolumeRecord> {
  const { share } = mounted;
  return owners.occupy(mounted, plan, async (others) => {
    const path = directoryRecordPath(plan.pvName);
    const earlier = await readRecord(share, path);
    // A CSI caller may use the name of an archived volume. `restore` still needs that one's record, so it is renamed.
    const isRetired = earlier !== undefined && stateOf(earlier) !== 'live';
    if (isRetired) await share.rename(path, directoryRecordPath(`${plan.pvName}.${Date.now()}`));
    const record = (!isRetired && earlier) || (await writeNewRecord(share, plan, others));
    await share.makeFolders(record.subDir);
    return record;
  });
}

async function writeNewRecord(share: Share, wanted: VolumeRecord, others: Owner[]): Promise<VolumeRecord> {
  await refuseNesting(share, wanted.subDir);
  const isSource = wanted.subDir === '';
  if (isSource && (await share.stat(RECORD_NAME))?.isFile())
    throw new Problem(
      'exists',
      `${share.describe()} is the folder of an image volume: choose another source`,
    );
  const existing = await share.stat(wanted.subDir);
  if (existing && !existing.isDirectory()) {
    throw new Problem('exists', `${share.describe(wanted.subDir)} is not a folder: choose another subDir`);
  }
  const path = share.fromRoot(wanted.subDir);
  const twins = others.filter((other) => other.state !== 'archived' && isSamePath(other.path, path));
  const record = { ...wanted, ownsFolder: !isSource && (!existing || twins.some((twin) => twin.ownsFolder)) };
  await share.makeFolders(DIRECTORY_RECORDS);
  await inStagingFolder(
    share,
    { volumeName: record.pvName, destination: DIRECTORY_RECORDS },
    async ({ path: staging }) => {
      await createRecord(share, `${staging}/${RECORD_NAME}`, record);
      await share.rename(`${staging}/${RECORD_NAME}`, directoryRecordPath(record.pvName));
    },
  );
  return record;
}
