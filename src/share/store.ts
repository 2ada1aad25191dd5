import type { ShareAccess } from './access.ts';
import type { Locking } from './locking.ts';
import type { Share, Space } from './share.ts';

/** A share in use by one caller, whose credentials opened it. */
export interface MountedShare {
  key: string;
  share: Share;
  access: ShareAccess;
  space: Space;
  /** How the server locks, tried once for each mount on a scratch file in `folder`. Fails if it does not. */
  locking(folder: string): Promise<Locking>;
}

/** Where volumes are kept: on SMB shares, through a `SharePool`, or in a folder of this machine, through a `LocalStore`. */
export interface Store {
  /** Opens a source for the length of `work`. With `create`, the source's folder is made if it is missing. */
  use<T>(
    access: ShareAccess,
    work: (mounted: MountedShare) => Promise<T>,
    options?: { create?: boolean },
  ): Promise<T>;
}
