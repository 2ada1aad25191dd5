import type { ShareAccess } from './access.ts';
import type { MountedShare } from './pool.ts';

/** Where volumes are kept: on SMB shares, through a `SharePool`, or in a folder of this machine, through a `LocalStore`. */
export interface Store {
  /** Opens a source for the length of `work`. With `create`, the source's folder is made if it is missing. */
  use<T>(
    access: ShareAccess,
    work: (mounted: MountedShare) => Promise<T>,
    options?: { create?: boolean; hasJustAnswered?: boolean },
  ): Promise<T>;
}
