import { Problem } from '../base/errors.ts';
import { DetachedMount } from '../linux/mount.ts';
import { requireStorage } from '../share/storage-presence.ts';
import type { Store } from '../share/store.ts';
import { accessTo, mountedAt } from './context.ts';
import type { Place } from './order.ts';

/** Shows a directory volume at `path`, as it is. `confirm` fails if its folder has gone. */
export function withFolderView<T>(
  store: Store,
  place: Place,
  path: string,
  work: (confirm: () => Promise<void>) => Promise<T>,
): Promise<T> {
  const { subDir } = place;
  return store.use(accessTo(place), async ({ share }) => {
    // On a NAS without its disks, the folder would pass for an empty volume.
    const confirm = async (): Promise<void> => {
      await requireStorage(share);
      if (!(await share.stat(subDir))?.isDirectory())
        throw new Problem('missing', `${share.describe(subDir)} is missing, or is no folder`);
    };
    await confirm();
    const mount = await DetachedMount.clone(share.localPath(subDir));
    mount.setAttributes(['ro', 'nodev', 'nosymfollow']);
    return mountedAt(path, mount, () => work(confirm));
  });
}
