import { isProblem, Problem } from '../../base/errors.ts';
import { warnOnce } from '../../base/log.ts';
import { formatQuantity } from '../../base/quantity.ts';
import type { Progress } from '../../base/time.ts';
import { checkFilesystemOptions } from '../../share/options.ts';
import { splitPath } from '../../share/path.ts';
import type { MountedShare } from '../../share/pool.ts';
import { withImage, type Requester } from '../fencing/lock.ts';
import { requireRecord, type VolumeRecord } from '../format/record.ts';
import { createImageVolume } from '../kinds/image/create.ts';
import type { Filler } from '../kinds/image/file.ts';
import { kindOf } from '../kinds/kind.ts';
import type { Content, Creation } from './content.ts';
import { canCopyOnServer, copyData } from './copy.ts';

type Cloning = Creation<Extract<Content, { from: 'clone' }>>;

export async function createClone(creation: Cloning): Promise<VolumeRecord> {
  // Asked now as well, so that a refusal does not come after a long copy.
  await creation.occupy(() => Promise.resolve());
  return creation.pool.use(creation.content.access, (from) => clone(from, creation));
}

async function clone(from: MountedShare, creation: Cloning): Promise<VolumeRecord> {
  const { plan, content, options, requester, progress } = creation;
  const folder = content.location.subDir;
  const original = await requireRecord(from.share, folder);
  if (kindOf(original) !== kindOf(plan)) {
    throw new Problem(
      'invalid',
      `the source has volumeMode ${kindOf(original) === 'block' ? 'Block' : 'Filesystem'}: give the clone the same`,
    );
  }
  if (plan.sizeBytes < original.sizeBytes) {
    throw new Problem(
      'range',
      `a clone cannot be smaller than its source: ask for at least ${formatQuantity(original.sizeBytes)}`,
    );
  }
  checkFilesystemOptions(options, original.fsType === 'xfs' ? 'xfs' : 'ext4');
  const record = { ...plan, fsType: original.fsType };
  try {
    return await withCopyOf({ mounted: from, folder }, requester, progress, (fill) =>
      createImageVolume(creation, record, fill),
    );
  } catch (error) {
    if (!isProblem(error, 'busy')) throw error;
    throw new Problem(
      'busy',
      `the clone waits, since a source that is mounted for writing would be copied torn. ${error.message}`,
    );
  }
}

/** Locks the source as a reader for `work`, which keeps writers out and waits for none. */
function withCopyOf<T>(
  source: { mounted: MountedShare; folder: string },
  requester: Requester,
  progress: Progress,
  work: (fill: Filler) => Promise<T>,
): Promise<T> {
  const { share } = source.mounted;
  return withImage(source.mounted, source.folder, { requester, mode: 'read', progress }, (original) =>
    work(async (image, path) => {
      const [from, to] = await Promise.all(
        [original.file, image].map((file) => file.use((handle) => handle.stat())),
      );
      if (from && to && from.size > to.size)
        throw new Problem('busy', `${share.describe(source.folder)} has just grown`);
      const onServer = image.share === share && (await canCopyOnServer(share, splitPath(path).parent));
      if (image.share === share && !onServer)
        warnOnce(`${share.describe()} has no server-side copy, so clones go through this host`);
      await copyData(original.file, image, onServer, progress);
      // Had our connection dropped and a writer got in, the writer would have renamed the image.
      const { parent, name } = splitPath(original.path);
      if (!(await share.names(parent))?.includes(name)) {
        throw new Problem(
          'busy',
          `${share.describe(source.folder)} was taken for writing during the copy, which starts again later`,
        );
      }
    }),
  );
}
