import { Problem } from '../../../base/errors.ts';
import { warnOnce } from '../../../base/log.ts';
import { MiB } from '../../../base/quantity.ts';
import type { Progress } from '../../../base/time.ts';
import { makeFilesystem, type FsType, type RootDirectory } from '../../../linux/mkfs.ts';
import { parseSuperblock, type Superblock } from '../../../linux/superblock.ts';
import { splitPath } from '../../../share/path.ts';
import type { MountedShare } from '../../../share/pool.ts';
import type { Share, ShareFile } from '../../../share/share.ts';
import { canCopyOnServer, copyData, localFile, reserve } from '../../content/copy.ts';
import { withImage, type Requester } from '../../fencing/lock.ts';
import type { VolumeRecord } from '../../format/record.ts';

/** Writes the content of a new image, which so far reads as zeros. */
export type Filler = (image: ShareFile, path: string) => Promise<void>;

const triedForDensity = new WeakSet<Share>();

/** Makes a new image file. It never opens one that exists. */
export async function writeImage(
  share: Share,
  path: string,
  { sizeBytes, allocation }: Pick<VolumeRecord, 'sizeBytes' | 'allocation'>,
  fill: Filler,
  progress: Progress,
): Promise<void> {
  await using image = await share.open(path, 'create');
  if (allocation === 'full')
    await reserve(image, { start: 0, bytes: sizeBytes }, Buffer.alloc(4 * MiB), progress);
  else await image.use((handle) => handle.truncate(sizeBytes));
  await fill(image, path);
}

/** Says if the server gave a sparse image all its space. The first image on a mount answers for all. */
export async function warnIfDense(share: Share, path: string, sizeBytes: number): Promise<void> {
  if (triedForDensity.has(share)) return;
  triedForDensity.add(share);
  if ((await share.allocatedBytes(path)) >= sizeBytes) {
    warnOnce(`${share.describe()} does not keep files sparse, so each image takes its full size there`);
  }
}

export function withFilesystem(fsType: FsType, root: Partial<RootDirectory>, progress: Progress): Filler {
  return async (image) => {
    progress.report(`making an ${fsType} filesystem`);
    const { size } = await image.use((handle) => handle.stat());
    await using template = await makeFilesystem(fsType, size, { uid: 0, gid: 0, mode: 0o777, ...root });
    await copyData(localFile(template), image, false, progress);
  };
}

/** Holds the source as a reader for `work`, which keeps writers out and waits for none. */
export function withCopyOf<T>(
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

export async function readSuperblock(image: ShareFile): Promise<Superblock | undefined> {
  const head = Buffer.alloc(4096);
  const { bytesRead } = await image.use((handle) => handle.read(head, 0, head.length, 0));
  return parseSuperblock(head.subarray(0, bytesRead));
}
