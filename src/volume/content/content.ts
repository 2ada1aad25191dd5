import type { Progress } from '../../base/time.ts';
import type { ShareAccess } from '../../share/access.ts';
import type { MountedShare } from '../../share/pool.ts';
import type { Store } from '../../share/store.ts';
import type { PassphraseReader } from '../encryption/passphrases.ts';
import type { Requester } from '../fencing/lock.ts';
import type { VolumeRecord } from '../format/record.ts';
import type { Owner } from '../owners/owner.ts';
import type { Owners } from '../owners/owners.ts';
import type { VolumeLocation } from '../settings/location.ts';
import type { SnapshotPlace } from '../snapshots/store.ts';

/** Where a new volume's data comes from. Each has a file in this folder. */
export type Content =
  | { from: 'empty' }
  | {
      from: 'clone';
      pvName: string;
      location: Pick<VolumeLocation, 'subDir' | 'volumeType'>;
      access: ShareAccess;
    }
  | {
      from: 'snapshot';
      place: SnapshotPlace;
      access: ShareAccess;
      /** Whether a filesystem may be restored as a raw block volume, or the other way round. */
      allowsModeChange?: boolean;
    };

export const EMPTY: Content = { from: 'empty' };

/** The making of one volume. */
export interface Creation<C extends Content = Content> {
  store: Store;
  owners: Owners;
  mounted: MountedShare;
  plan: VolumeRecord;
  content: C;
  options: VolumeLocation['options'];
  /** The caller knows of no earlier attempt at this volume. Being wrong leaves remains until the volume is deleted. */
  isFirstAttempt?: boolean;
  readPassphrases: PassphraseReader;
  requester: Requester;
  progress: Progress;
  /** Tells the claim's owner of something that was done on the way. */
  notify: (reason: string, message: string) => void;
  /** Clears the volume's folder of an earlier volume, once the new one is whole. */
  makeWay?: () => Promise<void>;
  /** Runs the step that gives the volume its name, if it may have that path. The step is told who else has it. */
  occupy: <T>(step: (others: Owner[]) => Promise<T>) => Promise<T>;
}
