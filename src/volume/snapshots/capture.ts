// Copies a volume as it is at one instant, whether it is mounted or not.
import { hasCode } from '../../base/errors.ts';
import type { Progress } from '../../base/time.ts';
import { joinPath, splitPath } from '../../share/path.ts';
import { isFromBreak } from '../../share/reconnects.ts';
import { CacheLost, ServerCache } from '../../share/server-cache.ts';
import type { Share } from '../../share/share.ts';
import type { MountedShare } from '../../share/store.ts';
import { copyImage } from '../content/copy.ts';
import { withImage, type LockedImage, type Requester } from '../fencing/lock.ts';
import { currentGeneration, imageName, survey, type Marker } from '../format/layout.ts';
import { inCopyFolder, Interrupted, type WorkFolder } from '../format/work-folder.ts';
import { writeImage } from '../kinds/image/file.ts';
import { askHolder, type CopyResult } from './request.ts';
import { withRoomFor } from './space.ts';

export interface CaptureJob {
  mounted: MountedShare;
  /** The volume's. */
  folder: string;
  requester: Requester;
  progress: Progress;
  isScheduled?: boolean;
  /** Nothing is copied if the volume still has this revision. */
  unlessRevision?: string;
  /** Is told once the copy's content is fixed, which may be long before it is whole. After that the copy is not repeated. */
  onInstant?: () => Promise<void>;
}

const ATTEMPTS = 3;

/** The marker of the node that has a volume for writing, if any. */
export async function findWriter(share: Share, folder: string): Promise<Marker | undefined> {
  const { markers, generations } = survey((await share.names(folder)) ?? []);
  return markers.find(({ mode, generation }) => mode === 'write' && generations.includes(generation));
}

/** Gives `use` the copy in a work folder. It takes the volume from nobody, not even from a holder that seems dead. */
export async function withCapture<T>(
  job: CaptureJob,
  use: (work: WorkFolder, result: CopyResult) => Promise<T>,
): Promise<T> {
  let telling: Promise<void> | undefined;
  const { onInstant } = job;
  const once = { ...job, onInstant: onInstant && (() => (telling ??= onInstant())) };
  for (let attempt = 1; ; attempt++) {
    try {
      return await inCopyFolder(job.mounted, job.folder, async (work) =>
        use(work, await capture(once, work, attempt === 1)),
      );
    } catch (error) {
      if (attempt === ATTEMPTS || telling || !mayPass(error)) throw error;
    }
  }
}

/** ENOENT: someone took the work folder for abandoned. */
function mayPass(error: unknown): boolean {
  return (
    error instanceof Interrupted ||
    error instanceof CacheLost ||
    isFromBreak(error) ||
    hasCode(error, 'ENOENT')
  );
}

/** A later attempt does without the server's cache, so that a broken connection does not end it too. */
async function capture(job: CaptureJob, work: WorkFolder, mayUseCache: boolean): Promise<CopyResult> {
  const { mounted, folder, requester, isScheduled, unlessRevision, onInstant } = job;
  const { share } = mounted;
  const generation = currentGeneration(survey((await share.names(folder)) ?? []), share.describe(folder));
  const path = joinPath(folder, imageName(generation));
  return withRoomFor(share, { path, isScheduled }, job.progress, async (progress) => {
    const marker = await findWriter(share, folder);
    if (marker) {
      await using cache = mayUseCache ? await ServerCache.watch(mounted.access) : undefined;
      return await askHolder(work, { folder, marker, unlessRevision, cache, onInstant }, progress);
    }
    return withImage(mounted, folder, { requester, mode: 'read', progress }, (image) =>
      copyUnmounted(image, work, { ...job, progress }),
    );
  });
}

async function copyUnmounted(
  original: LockedImage,
  { share, imagePath }: WorkFolder,
  { mounted: { access }, unlessRevision, onInstant, progress }: CaptureJob,
): Promise<CopyResult> {
  const { size: sizeBytes, mtimeMs } = await original.file.use((handle) => handle.stat());
  const revision = `${splitPath(original.path).name} ${sizeBytes} ${mtimeMs}`;
  if (revision === unlessRevision) return { state: 'unchanged' };
  await onInstant?.();
  await writeImage(
    share,
    imagePath,
    { sizeBytes, allocation: 'sparse' },
    (file) => copyImage(original.file, { file, path: imagePath, access }, progress),
    progress,
  );
  await confirmStillOurs(share, original.path);
  return { state: 'copied', sizeBytes, revision };
}

/** Had our connection dropped and a writer got in, the writer would have renamed the image. */
export async function confirmStillOurs(share: Share, imagePath: string): Promise<void> {
  const { parent, name } = splitPath(imagePath);
  if (!(await share.names(parent))?.includes(name))
    throw new Interrupted(`${share.describe(parent)} was taken for writing`);
}
