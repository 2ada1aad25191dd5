import { isProblem, Problem } from '../../base/errors.ts';
import type { MountedShare } from '../../share/pool.ts';
import type { ShareFile } from '../../share/share.ts';
import { withImage } from '../fencing/lock.ts';
import { headerBytesOf, requireRecord, type VolumeRecord } from '../format/record.ts';
import { createImageVolume } from '../kinds/image/create.ts';
import { confirmStillOurs, findWriter, withCapture } from '../snapshots/capture.ts';
import { HolderSilent } from '../snapshots/request.ts';
import type { Content, Creation } from './content.ts';
import { fillFrom, planCopy } from './copy-plan.ts';

type Cloning = Creation<Extract<Content, { from: 'clone' }>>;

export async function createClone(creation: Cloning): Promise<VolumeRecord> {
  // Asked now as well, so that a refusal does not come after a long copy.
  await creation.occupy(() => Promise.resolve());
  try {
    return await creation.pool.use(creation.content.access, (from) => clone(from, creation));
  } catch (error) {
    throw isProblem(error, 'busy') ? new Problem('busy', `the clone waits: ${error.message}`) : error;
  }
}

async function clone(from: MountedShare, creation: Cloning): Promise<VolumeRecord> {
  const { content, requester, progress } = creation;
  const { share } = from;
  const folder = content.location.subDir;
  const record = planCopy(creation, await requireRecord(share, folder), 'source');
  const createFrom = (original: ShareFile, confirm?: () => Promise<void>): Promise<VolumeRecord> =>
    createImageVolume(creation, record, async (image, path) => {
      if ((await original.use((handle) => handle.stat())).size - headerBytesOf(record) > record.sizeBytes)
        throw new Problem('busy', `${share.describe(folder)} has just grown`);
      await fillFrom(creation, { file: original, label: share.describe(folder) }, image, path);
      await confirm?.();
    });

  if (await findWriter(share, folder)) {
    try {
      return await withCapture({ mounted: from, folder, requester, progress }, async ({ imagePath }) => {
        await using copy = await share.open(imagePath, 'read');
        return await createFrom(copy);
      });
    } catch (error) {
      // The lock tells whether a silent holder is dead.
      if (!(error instanceof HolderSilent)) throw error;
    }
  }
  return withImage(from, folder, { requester, mode: 'read', progress }, ({ file, path }) =>
    createFrom(file, () => confirmStillOurs(share, path)),
  );
}
