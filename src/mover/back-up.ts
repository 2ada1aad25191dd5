import type { Restic } from '../backup/restic.ts';
import { saveBackup, type Saved } from '../backup/save.ts';
import { FILES_PATH } from '../backup/tags.ts';
import { devicePath } from '../linux/loop.ts';
import { attempt, NO_LIMIT } from '../linux/run.ts';
import { mountView } from '../volume/files/view.ts';
import { mountedAt, type Mover } from './context.ts';
import { withFolderView } from './folder-view.ts';
import type { OrderOf } from './order.ts';
import { watching, withView } from './view.ts';

/** For how long before the instant a write may have been under way. */
const UNSETTLED_SECONDS = 5;

export function backUp(mover: Mover, restic: Restic, order: OrderOf<'backup'>): Promise<Saved> {
  return (order.labels.kind === 'directory' ? backUpDirectory : backUpImage)(mover, restic, order);
}

function backUpImage(mover: Mover, restic: Restic, order: OrderOf<'backup'>): Promise<Saved> {
  return withView(mover, order.place, order.pvName, (view) =>
    watching(view, mover.progress.signal, async (signal, confirm) => {
      const job = { ...order, lockAs: mover.lockAs, progress: { ...mover.progress, signal } };
      const content = { time: view.time, confirm };
      if (order.labels.kind === 'block')
        return saveBackup(restic, { ...content, devicePath: devicePath(view.device) }, job);
      const mount = await mountView(view.device).catch((error: unknown) =>
        confirm().then(() => Promise.reject(error as Error)),
      );
      return mountedAt(FILES_PATH, mount, async () => {
        if (view.isBusy) await markUnsettled(FILES_PATH, view.time, signal);
        return saveBackup(restic, content, job);
      });
    }),
  );
}

/**
 * restic skips a file whose times are those that it had in the last backup. But a file that was being written at the
 * instant can have its new times and its old data. So in the view each such file gets a ctime that it never has in
 * the volume, and the next backup reads it again.
 */
async function markUnsettled(root: string, instant: Date, signal: AbortSignal): Promise<void> {
  const since = `@${Math.floor(instant.getTime() / 1000) - UNSETTLED_SECONDS}`;
  // It fails for an immutable file, which nobody was writing.
  await attempt('find', [root, '-type', 'f', '-newerct', since, '-execdir', 'touch', '-ac', '{}', '+'], {
    limitMs: NO_LIMIT,
    signal,
  });
}

function backUpDirectory(
  { store, lockAs, progress }: Mover,
  restic: Restic,
  order: OrderOf<'backup'>,
): Promise<Saved> {
  return withFolderView(store, order.place, FILES_PATH, (confirm) =>
    saveBackup(restic, { time: new Date(), confirm }, { ...order, lockAs, progress }),
  );
}
