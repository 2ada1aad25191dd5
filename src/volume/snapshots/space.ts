// The room that a snapshot needs on its share.
import type { Problem } from '../../base/errors.ts';
import type { Progress } from '../../base/time.ts';
import type { Share, Space } from '../../share/share.ts';
import { tooFull } from '../content/room.ts';
import { headroomBytes, workingSpaceBytes } from '../format/size.ts';

const CHECK_MS = 1000;

/** Runs `work` if the share has room for a copy of the file, and tells it to stop once the share has not. */
export async function withRoomFor<T>(
  share: Share,
  { from = share, path, isScheduled = false }: { from?: Share; path: string; isScheduled?: boolean },
  progress: Progress,
  work: (progress: Progress) => Promise<T>,
): Promise<T> {
  const reserveOf = isScheduled ? headroomBytes : workingSpaceBytes;
  const shortage = findShortage(share, await share.ping(), reserveOf, await from.allocatedBytes(path));
  if (shortage) throw shortage;
  return withRoomToGrow(share, progress, work, reserveOf);
}

/** Tells `work` to stop once the share is so full that its other volumes would. */
export async function withRoomToGrow<T>(
  share: Share,
  { signal, report }: Progress,
  work: (progress: Progress) => Promise<T>,
  reserveOf = workingSpaceBytes,
): Promise<T> {
  const cancel = new AbortController();
  const check = async (): Promise<void> => {
    const problem = findShortage(share, await share.ping(), reserveOf, 0);
    if (problem) cancel.abort(problem);
  };
  const timer = setInterval(() => void check().catch(() => undefined), CHECK_MS);
  try {
    return await work({ signal: AbortSignal.any([signal, cancel.signal]), report });
  } finally {
    clearInterval(timer);
  }
}

function findShortage(
  share: Share,
  space: Space,
  reserveOf: (space: Space) => number,
  neededBytes: number,
): Problem | undefined {
  const reserved = reserveOf(space);
  return space.freeBytes - neededBytes < reserved
    ? tooFull(share, space.freeBytes, reserved, neededBytes)
    : undefined;
}
