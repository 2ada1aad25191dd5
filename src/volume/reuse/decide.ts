// What a claim gets under `onExisting: reuse` when a volume has had its name. docs/classes.md shows this as a table.
import type { VolumeRecord } from '../format/record.ts';

/** The source that a claim names, as far as one can tell without looking for it. */
export interface NamedSource {
  /** As it goes into the record, such as `claim db`. */
  text: string;
  kind: 'clone' | 'snapshot' | 'backup';
  /** Where the claim itself gives the snapshot's name. */
  snapshotName?: string;
}

export interface Situation {
  plan: VolumeRecord;
  source: NamedSource | undefined;
  /** The volume that last had the claim's name. */
  earlier: Pick<VolumeRecord, 'uids' | 'madeFrom' | 'clonedFrom' | 'fromSnapshot'>;
  /** A Released PV of this cluster still names it. */
  hasReleasedPv: boolean;
}

export function decideReuse({ plan, source, earlier, hasReleasedPv }: Situation): 'takeBack' | 'copyAfresh' {
  if (!source) return 'takeBack';
  const clusterUid = earlier.uids?.cluster;
  const wasDeletedHere = hasReleasedPv || (clusterUid !== undefined && clusterUid === plan.uids?.cluster);
  // A backup tool must never take an old copy for the present one.
  if (wasDeletedHere || plan.policies?.temporaryFor) return 'copyAfresh';
  return wasMadeFrom(earlier, source) ? 'takeBack' : 'copyAfresh';
}

/** Whether a volume that must give up its folder becomes an archive. If not, it goes to the trash. */
export function isRetained({ policies, onDelete }: VolumeRecord): boolean {
  return onDelete !== 'delete' || policies?.reclaimPolicy !== 'Delete';
}

function wasMadeFrom(
  { madeFrom, clonedFrom, fromSnapshot }: Situation['earlier'],
  source: NamedSource,
): boolean {
  if (madeFrom !== undefined || source.kind === 'backup') return madeFrom === source.text;
  // A record of version 0.1 tells only the kind of its source, and a snapshot's name.
  if (source.kind === 'clone') return clonedFrom !== undefined && fromSnapshot === undefined;
  return fromSnapshot !== undefined && fromSnapshot === (source.snapshotName ?? fromSnapshot);
}
