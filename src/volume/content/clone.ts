import { isProblem, Problem } from '../../base/errors.ts';
import type { ShareFile } from '../../share/share.ts';
import type { MountedShare } from '../../share/store.ts';
import { withImage } from '../fencing/lock.ts';
import { headerBytesOf, requireVolume, type VolumeRecord } from '../format/record.ts';
import { createImageVolume } from '../kinds/image/create.ts';
import { confirmStillOurs, findWriter, withCapture } from '../snapshots/capture.ts';
import { HolderSilent } from '../snapshots/request.ts';
import type { Content, Creation } from './content.ts';
import { fillFrom, planCopy } from './copy-plan.ts';

type Original = Extract<Content, { from: 'clone' }>;

export async function createClone(creation: Creation, content: Original): Promise<VolumeRecord> {
  try {
    return await creation.store.use(content.access, (from) => clone(from, creation, content));
  } catch (error) {
    throw isProblem(error, 'busy') ? new Problem('busy', `the clone waits: ${error.message}`) : error;
  }
}

async function clone(from: MountedShare, creation: Creation, content: Original): Promise<VolumeRecord> {
  const { requester, progress } = creation;
  const { share } = from;
  const folder = content.location.subDir;
  const record = planCopy(creation, await requireVolume(share, folder, content.pvName), 'source');

  // The original's lock is released before the new volume asks for its path, since paths are locked before images.
  return createImageVolume(creation, record, async (image, path) => {
    const copy = async (original: ShareFile): Promise<void> => {
      // The folder may have changed hands before it was locked.
      await requireVolume(share, folder, content.pvName);
      if ((await original.use((handle) => handle.stat())).size - headerBytesOf(record) > record.sizeBytes)
        throw new Problem('busy', `${share.describe(folder)} has just grown`);
      await fillFrom(creation, { file: original, label: share.describe(folder) }, image, path);
    };
    if (await findWriter(share, folder)) {
      let hasBegun = false;
      try {
        return await withCapture({ mounted: from, folder, requester, progress }, async ({ imagePath }) => {
          // A repeated capture is of a later instant, and the new image already holds a part of the earlier one.
          if (hasBegun) throw new Problem('busy', 'its copy was interrupted, and starts again');
          hasBegun = true;
          await using captured = await share.open(imagePath, 'read');
          await copy(captured);
        });
      } catch (error) {
        // A node that does not answer may be dead. Taking the lock below finds that out.
        if (hasBegun || !(error instanceof HolderSilent)) throw error;
      }
    }
    await withImage(from, folder, { requester, mode: 'read', progress }, async (original) => {
      await copy(original.file);
      await confirmStillOurs(share, original.path);
    });
  });
}
