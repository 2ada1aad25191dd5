import { randomBytes } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { unless } from '../../base/errors.ts';
import { KeyedQueue } from '../../base/keyed-queue.ts';
import { log } from '../../base/log.ts';
import { takeovers } from '../../base/metrics.ts';
import type { Progress } from '../../base/time.ts';
import { hasWriteLease, tryLock } from '../../linux/file.ts';
import { canRead, PROBE_PREFIX } from '../../share/locking.ts';
import { joinPath } from '../../share/path.ts';
import type { Share, ShareFile } from '../../share/share.ts';
import { pathIdentity } from '../../share/source.ts';
import type { MountedShare } from '../../share/store.ts';
import { imageName, markerName, survey, type LockMode } from '../format/layout.ts';
import {
  acquire,
  DEFAULT_GRACE_MS,
  type Holder,
  type ImageHandle,
  InUse,
  type VolumeFolder,
  type WaitTimes,
} from './protocol.ts';

/** How a process shows itself to others, and how long it waits for them. */
export interface Requester extends WaitTimes {
  name: string;
}

/** An open, locked image. */
export interface LockedImage {
  file: ShareFile;
  /** Below the source. */
  path: string;
  /** Whether its last holder did not release it. */
  wasTakenOver: boolean;
}

// Two opens of a file on one mount can share a handle on the server, and closing either then drops
// the lock of both. So a process never opens an image that it holds.
const turns = new KeyedQueue();

export function newRequester(name: string, waitTimes: Partial<WaitTimes> = {}): Requester {
  return { name, graceMs: DEFAULT_GRACE_MS, lingerMs: 0, ...waitTimes };
}

export function newHolder({ name }: Requester, mode: LockMode): Holder {
  return { holderId: randomBytes(8).toString('hex'), holderName: name, mode };
}

/** Locks a volume's image. The caller closes the file and then, when nothing uses it any more, calls `unmark`. */
export async function lockImage(
  mounted: MountedShare,
  folder: string,
  { holder, waitTimes }: { holder: Holder; waitTimes: WaitTimes },
  progress: Progress,
): Promise<LockedImage> {
  const { handle, marker, fenced } = await acquire(
    await openVolumeFolder(mounted, folder, progress),
    holder,
    waitTimes,
    progress,
  );
  if (fenced.length > 0) {
    takeovers.inc();
    log.warn(
      { volume: mounted.share.describe(folder), from: fenced.map((rival) => rival.holderName) },
      'took over a volume',
    );
  }
  return {
    file: handle.file,
    path: joinPath(folder, imageName(marker.generation)),
    wasTakenOver: fenced.length > 0,
  };
}

/** Removes a holder's markers, and any probe that it left. Safe only once it has the image open nowhere. */
export function unmark(whole: Share, folder: string, holderId: string): Promise<void> {
  return whole.withFolder(folder, async (share) => {
    const names = (await share.names(folder)) ?? [];
    const markers = survey(names).markers.filter((marker) => marker.holderId === holderId);
    for (const name of [...markers.map(markerName), ...names.filter((name) => name.startsWith(PROBE_PREFIX))])
      await share.removeFile(joinPath(folder, name));
  });
}

/** Holds a volume's image for the length of `work`. */
export function withImage<T>(
  mounted: MountedShare,
  folder: string,
  { requester, mode, progress }: { requester: Requester; mode: LockMode; progress: Progress },
  work: (image: LockedImage) => Promise<T>,
): Promise<T> {
  return turns.run(pathIdentity(mounted.share.source, folder), async () => {
    const holder = newHolder(requester, mode);
    const image = await lockImage(mounted, folder, { holder, waitTimes: requester }, progress);
    try {
      return await work(image);
    } finally {
      await image.file[Symbol.asyncDispose]();
      await unmark(mounted.share, folder, holder.holderId);
    }
  });
}

/**
 * Keeps others from a volume while `move` renames its folder, and gives the new path. Servers do not rename
 * a folder with an open file, so the marker alone holds the image meanwhile.
 */
export function moveFolder(
  mounted: MountedShare,
  folder: string,
  { requester, progress }: { requester: Requester; progress: Progress },
  move: () => Promise<string>,
): Promise<string> {
  return turns.run(pathIdentity(mounted.share.source, folder), async () => {
    const holder = newHolder(requester, 'write');
    const image = await lockImage(mounted, folder, { holder, waitTimes: requester }, progress);
    let place = folder;
    try {
      await image.file[Symbol.asyncDispose]();
      return (place = await move());
    } finally {
      await unmark(mounted.share, place, holder.holderId);
    }
  });
}

/** Locks an image that has no folder of its own. Nothing shuts out a holder that lost its connection. */
export async function lockBareImage(
  mounted: MountedShare,
  path: string,
  mode: LockMode,
): Promise<LockedImage> {
  await mounted.locking('');
  const handle = wrap(await mounted.share.open(path, mode));
  if (await handle.tryLock(mode)) return { file: handle.file, path, wasTakenOver: false };
  await handle.close();
  throw new InUse(mounted.share.describe(path), [], 'another node');
}

type OpenImage = ImageHandle & { file: ShareFile };

async function openVolumeFolder(
  mounted: MountedShare,
  folder: string,
  progress: Progress,
): Promise<VolumeFolder<OpenImage>> {
  const { share } = mounted;
  const at = (name: string): string => joinPath(folder, name);
  return {
    label: share.describe(folder),
    locking: await mounted.locking(folder),
    list: async () => (await share.names(folder)) ?? [],
    create: async (name) => {
      // It can be gone again at once, if someone else is taking over.
      await using file = await unless(['ENOENT'], share.open(at(name), 'create'));
      if (!file) return;
      // A write-through write also makes the name durable. A full share must still let holders in.
      await unless(['ENOSPC', 'EDQUOT'], file.write(`${new Date().toISOString()}\n`));
    },
    remove: (name) => share.removeFile(at(name)),
    rename: (from, to) => share.rename(at(from), at(to)),
    open: async (name, mode) => wrap(await share.open(at(name), mode)),
    pause: (ms) => {
      progress.rest?.();
      return sleep(ms);
    },
    nowMs: () => performance.now(),
  };
}

function wrap(file: ShareFile): OpenImage {
  return {
    file,
    tryLock: (mode) => file.use(({ fd }) => tryLock(fd, mode === 'write' ? 'exclusive' : 'shared')),
    canRead: () => canRead(file),
    isSoleOpener: () => file.use(({ fd }) => hasWriteLease(fd)),
    close: async () => file[Symbol.asyncDispose](),
  };
}
