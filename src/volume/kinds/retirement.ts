import type { Reference } from '../../base/reference.ts';
import type { Progress } from '../../base/time.ts';
import type { MountedShare } from '../../share/store.ts';
import type { Requester } from '../fencing/lock.ts';
import type { Owners } from '../owners/owners.ts';
import type { Removal } from '../owners/rules.ts';
import type { VolumeLocation } from '../settings/location.ts';
import type { ClassPolicies } from '../settings/policies.ts';

/** The end of one volume. */
export interface Retirement extends Pick<VolumeLocation, 'subDir' | 'volumeType'> {
  mounted: MountedShare;
  owners: Owners;
  /** Nothing is touched whose record has another name. */
  pvName: string;
  /** The claim that had it. A later one of that name may have its folder by now. */
  claim?: Reference;
  /** `discard` is for a volume that was never handed out, and whose folder may be someone else's. */
  removal: Removal;
  /** Those that its class has now, if it has one. */
  classPolicies?: ClassPolicies;
  /** How long a deleted volume stays in the trash, in place of what its record says. */
  trashMs?: number;
  requester: Requester;
  progress: Progress;
}

/** These are sentences for the volume's owner. */
export interface Retired {
  /** What was left on the share and why, if that may surprise. */
  kept?: string;
  /** Where the data is now, if it was archived or went to the trash. */
  movedTo?: string;
  /** Why it is not in the trash, though its policy says so. */
  erasedBecause?: string;
}
