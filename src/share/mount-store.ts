import { randomBytes } from 'node:crypto';
import type { DetachedMount } from '../linux/mount.ts';

/** The server of a mount, and the address at which the kernel looks for it. */
export interface MountedServer {
  host: string;
  address: string;
  port: number;
}

export type ShareMount = DetachedMount & {
  server: MountedServer;
  /** The server does not know the user, and has let a guest in instead. */
  isTakenForGuest: boolean;
  /** The kernel's number for its connection, if that could be told. */
  connectionId: string | undefined;
};

/** What may be done to a mount once the server refuses the password in its key. */
export type MountChange = 'password-changed' | 'shut-down';

/** What the login filter needs to know of a mount. */
export interface MountLogin {
  key: string;
  connectionId: string | undefined;
  port: number;
  loginId: string;
  mayFailWrites: boolean;
}

/** Where a pool keeps its mounts. */
export interface MountStore {
  /** Keys are derived from passwords and can be seen in mount paths, so they are salted. */
  readonly salt: Buffer;
  /** Takes over `mount`, and returns the path of its root. */
  keep(key: string, mount: ShareMount, loginId: string): Promise<string>;
  find(key: string): string | undefined;
  drop(key: string): Promise<void>;
  servers(): MountedServer[];
  logins(): MountLogin[];
  /** Whether that has been done to the mount. */
  has(key: string, change: MountChange): boolean;
}

/** Mounts that only this process can see, and that end with it. */
export function privateStore(): MountStore {
  const mounts = new Map<string, ShareMount & { loginId: string }>();
  return {
    salt: randomBytes(32),
    keep: (key, mount, loginId) => {
      mounts.set(key, Object.assign(mount, { loginId }));
      return Promise.resolve(mount.path);
    },
    find: (key) => mounts.get(key)?.path,
    servers: () => [...mounts.values()].map(({ server }) => server),
    // No pod has them, and the work on them is repeated.
    logins: () =>
      [...mounts].map(([key, { connectionId, server, loginId }]) => ({
        key,
        connectionId,
        port: server.port,
        loginId,
        mayFailWrites: true,
      })),
    has: () => false,
    drop: async (key) => {
      const mount = mounts.get(key);
      mounts.delete(key);
      await mount?.[Symbol.asyncDispose]();
    },
  };
}
