import { markStorage, requireStorage } from '../share/storage-presence.ts';
import { clearStaging } from './format/work-folder.ts';
import { DIRECTORY_RECORDS } from './kinds/directory/records.ts';
import { retireDirectory } from './kinds/directory/retire.ts';
import { stagingFor } from './kinds/image/create.ts';
import { retireImage } from './kinds/image/retire.ts';
import type { Retired, Retirement } from './kinds/retirement.ts';
import type { Removal } from './owners/rules.ts';

/** Archives a volume, or deletes it: into the trash, unless its policies say otherwise. */
export async function retireVolume({
  removal,
  ...job
}: Omit<Retirement, 'removal'> & { removal: Removal | 'retain' }): Promise<Retired> {
  const { share } = job.mounted;
  const mayHaveData = removal === 'delete' || removal === 'archive';
  if (mayHaveData) await requireStorage(share);
  const needsMark = mayHaveData && !(await markStorage(share));
  const isDirectory = job.volumeType === 'directory';
  await clearStaging(share, stagingFor(job), { hasMover: true });
  if (isDirectory) await clearStaging(share, { volumeName: job.pvName, destination: DIRECTORY_RECORDS });
  if (removal === 'retain') return {};
  const retired = await (isDirectory ? retireDirectory : retireImage)({ ...job, removal });
  if (needsMark) await markStorage(share);
  return retired;
}
