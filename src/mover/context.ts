import { mkdirSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { log } from '../base/log.ts';
import type { Progress } from '../base/time.ts';
import { DetachedMount, unmount } from '../linux/mount.ts';
import { directoryAccess, storageAccess, type ShareAccess } from '../share/access.ts';
import { privateStore, type MountStore } from '../share/mount-store.ts';
import { parseMountOptions, valueOf } from '../share/options.ts';
import { parseSource } from '../share/source.ts';
import type { Store } from '../share/store.ts';
import type { Requester } from '../volume/fencing/lock.ts';
import { accessToVolume } from '../volume/home.ts';
import type { Place } from './order.ts';

/** What a mover works with. */
export interface Mover {
  store: Store;
  requester: Requester;
  nodeName: string;
  runDir: string;
  /** The host name in its locks on a repository. */
  lockAs: string;
  progress: Progress;
}

/** A directory volume is mounted as its pods have it, so that it shows the same links. */
export function accessTo(place: Place): ShareAccess {
  const [source, options] = [
    parseSource(place.source),
    parseMountOptions([place.mountOptions], place.volumeType),
  ];
  const access =
    place.volumeType === 'image'
      ? storageAccess(source, place.login, options)
      : directoryAccess(source, place.login, options, undefined);
  return accessToVolume(access, place);
}

/** Whether a directory volume can hold symbolic links. */
export function hasLinks({ mountOptions }: Place): boolean {
  return Boolean(valueOf(parseMountOptions([mountOptions], 'directory').share, 'mfsymlinks'));
}

export function sharePathOf(key: string): string {
  return join(tmpdir(), 'shares', key);
}

/** Only a mount that has a place shows its options, and can have a folder bound elsewhere. The pod's own tree is such a place. */
export function podStore(): MountStore {
  const store = privateStore();
  return {
    ...store,
    keep(key, mount, loginId) {
      mkdirSync(sharePathOf(key), { recursive: true });
      mount.attach(sharePathOf(key));
      return store.keep(key, mount, loginId);
    },
  };
}

/** Puts a mount at a path for the length of `work`, and then ends it. */
export async function mountedAt<T>(path: string, mount: DetachedMount, work: () => Promise<T>): Promise<T> {
  {
    await using detached = mount;
    mkdirSync(path, { recursive: true });
    detached.attach(path);
  }
  try {
    return await work();
  } finally {
    await unmount(path).catch((error: unknown) => log.warn(error));
  }
}
