import type { Progress } from '../../base/time.ts';
import type { ShareAccess } from '../../share/access.ts';
import type { MountedShare, Store } from '../../share/store.ts';
import type { PassphraseReader } from '../encryption/passphrases.ts';
import type { Requester } from '../fencing/lock.ts';
import type { VolumeRecord } from '../format/record.ts';
import type { VolumeKind } from '../kinds/kind.ts';
import type { Owners } from '../owners/owners.ts';
import type { VolumeLocation } from '../settings/location.ts';
import type { SnapshotPlace } from '../snapshots/store.ts';

/** Where a new volume's data comes from. A mover brings the last two. */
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
    }
  | (Filled & {
      from: 'backup';
      /** For the record and for messages. */
      text: string;
      kind: VolumeKind;
      /** Of the volume that it was taken of. */
      sizeBytes: number;
    })
  | (Filled & { from: 'files'; pvName: string; isBlock: boolean });

export interface Filled {
  /** Has a mover build the volume, or waits for the one that does. `publish` gets the id of its work folder. */
  withFilled: <T>(
    plan: VolumeRecord,
    mounted: MountedShare,
    publish: (workId: string) => Promise<T>,
  ) => Promise<T>;
}

export const EMPTY: Content = { from: 'empty' };

/** The making of one volume. */
export interface Creation {
  store: Store;
  owners: Owners;
  mounted: MountedShare;
  plan: VolumeRecord;
  options: VolumeLocation['options'];
  readPassphrases: PassphraseReader;
  requester: Requester;
  progress: Progress;
  /** Tells the claim's owner of something that was done on the way. */
  notify: (reason: string, message: string) => void;
  /** Clears the volume's folder of an earlier volume, once the new one is whole. */
  makeWay?: () => Promise<void>;
}
