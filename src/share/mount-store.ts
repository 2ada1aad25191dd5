import { randomBytes } from 'node:crypto';
import type { DetachedMount } from '../linux/mount.ts';

/** Where a pool keeps its mounts. */
export interface MountStore {
  /** Keys are derived from passwords and can be seen in mount paths, so they are salted. */
  readonly salt: Buffer;
  /** Takes over `mount`, and returns the path of its root. */
  keep(key: string, mount: DetachedMount): Promise<string>;
  find(key: string): string | undefined;
  drop(key: string): Promise<void>;
}

/** Mounts that only this process can see, and that end with it. */
export function privateStore(): MountStore {
  const mounts = new Map<string, DetachedMount>();
  return {
    salt: randomBytes(32),
    keep: (key, mount) => {
      mounts.set(key, mount);
      return Promise.resolve(mount.path);
    },
    find: (key) => mounts.get(key)?.path,
    drop: async (key) => {
      const mount = mounts.get(key);
      mounts.delete(key);
      await mount?.[Symbol.asyncDispose]();
    },
  };
}
