import { Problem } from '../base/errors.ts';
import type { Restic } from '../backup/restic.ts';
import { saveBackup, type Saved } from '../backup/save.ts';
import { FILES_PATH } from '../backup/tags.ts';
import { devicePath } from '../linux/loop.ts';
import { DetachedMount } from '../linux/mount.ts';
import { attempt, NO_LIMIT } from '../linux/run.ts';
import { requireStorage } from '../share/storage-presence.ts';
import { mountView } from '../volume/files/view.ts';
import { accessTo, mountedAt, type Mover } from './context.ts';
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
  const { subDir } = order.place;
  return store.use(accessTo(order.place), async ({ share }) => {
    // On a NAS without its disks, the folder would pass for an empty volume.
    const confirm = async (): Promise<void> => {
      await requireStorage(share);
      if (!(await share.stat(subDir))?.isDirectory())
        throw new Problem('missing', `${share.describe(subDir)} is missing, or is no folder`);
    };
    await confirm();
    const mount = await DetachedMount.clone(share.localPath(subDir));
    mount.setAttributes(['ro', 'nodev', 'nosymfollow']);
    return mountedAt(FILES_PATH, mount, () =>
      saveBackup(restic, { time: new Date(), confirm }, { ...order, lockAs, progress }),
    );
  });
}
