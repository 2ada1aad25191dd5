// Shows a mover the volume that it is to copy, read-only and with no link followed.
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { messageOf, Problem } from '../../base/errors.ts';
import { quote } from '../../base/text.ts';
import { devicePath } from '../../linux/loop.ts';
import { DetachedMount } from '../../linux/mount.ts';
import { readMountTable } from '../../linux/mount-table.ts';
import { RESERVED_PREFIX } from '../../share/path.ts';
import { mountView } from '../../volume/files/view.ts';
import { mountedAt, type Mover } from '../context.ts';
import { withFolderView } from '../folder-view.ts';
import { FOREIGN_PATH, type Original, type Place } from '../order.ts';
import { watching, withView } from '../view.ts';
import type { Shown } from './pass.ts';

export const FROM_PATH = join(tmpdir(), 'from');
/** The new volume may be growing inside the old one. */
const WORK_FOLDERS = [`${RESERVED_PREFIX}-new-*`, `*/${RESERVED_PREFIX}-new-*`];

/** An image could not be held still, which says nothing of the copy. */
export class ViewLost extends Problem {
  constructor(cause: unknown) {
    super(cause instanceof Problem ? cause.kind : 'busy', messageOf(cause));
  }
}

export async function withOriginal<T>(
  mover: Mover,
  original: Original,
  signal: AbortSignal,
  work: (shown: Shown) => Promise<T>,
): Promise<T> {
  const { place, isBlock } = original;
  const live = {
    path: FROM_PATH,
    hidden: WORK_FOLDERS,
    time: new Date(),
    isBusy: true,
    isStill: false,
    signal,
  };
  if (place?.volumeType === 'image') return withImageShown(mover, { ...original, place }, signal, work);
  if (place)
    return withFolderView(mover.store, place, FROM_PATH, (confirm) =>
      work({ ...live, hidden: [...WORK_FOLDERS, `${RESERVED_PREFIX}-*`], confirm }),
    );
  const confirm = (): Promise<void> => Promise.resolve();
  if (isBlock) return work({ ...live, path: FOREIGN_PATH, confirm });
  const inner = readMountTable().find(({ path }) => path.startsWith(`${FOREIGN_PATH}/`));
  if (inner)
    throw new Problem(
      'unsupported',
      `another filesystem is mounted on ${quote(inner.path.slice(FOREIGN_PATH.length))} in the volume: unmount it`,
    );
  const mount = await DetachedMount.clone(FOREIGN_PATH);
  mount.setAttributes(['ro', 'nodev', 'nosymfollow']);
  return mountedAt(FROM_PATH, mount, () => work({ ...live, confirm }));
}

async function withImageShown<T>(
  mover: Mover,
  { place, pvName, isBlock }: Original & { place: Place },
  outer: AbortSignal,
  work: (shown: Shown) => Promise<T>,
): Promise<T> {
  let isWorksFault = false;
  try {
    const { result } = await withView(mover, place, pvName, (view) =>
      watching(view, outer, async (signal, confirm) => {
        const shown = { hidden: [], time: view.time, isBusy: view.isBusy, isStill: true, signal, confirm };
        try {
          if (isBlock) return { result: await work({ ...shown, path: devicePath(view.device) }) };
          const mount = await mountView(view.device);
          return { result: await mountedAt(FROM_PATH, mount, () => work({ ...shown, path: FROM_PATH })) };
        } catch (error) {
          await confirm();
          isWorksFault = true;
          throw error;
        }
      }),
    );
    return result;
  } catch (error) {
    throw isWorksFault || outer.aborted ? error : new ViewLost(error);
  }
}
