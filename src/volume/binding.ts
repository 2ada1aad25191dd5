import { isDeepStrictEqual } from 'node:util';
import { isSamePath } from '../share/path.ts';
import type { Share } from '../share/share.ts';
import { hasClaim } from './format/identity.ts';
import { readRecord, recordPath, rewriteRecord, type VolumeRecord } from './format/record.ts';
import { directoryRecordPath } from './kinds/directory/records.ts';
import type { Policies } from './settings/policies.ts';

export type VolumePlace = Pick<VolumeRecord, 'pvName' | 'volumeType' | 'subDir'>;
/** Whose a volume is now. `policies` has no `class` while the cluster has none. */
export type Binding = Pick<VolumeRecord, 'claim' | 'uids' | 'storageClass'> & { policies: Policies };

export function recordPathOf({ pvName, volumeType, subDir }: VolumePlace): string {
  return volumeType === 'image' ? recordPath(subDir) : directoryRecordPath(pvName);
}

/**
 * Writes into a volume's record what its PV and claim say now, and that it is in use at that place, also if
 * that was once its archive. Returns the policies that then hold. A record of another volume is left alone.
 */
export async function recordBinding(share: Share, place: VolumePlace, binding: Binding): Promise<Policies> {
  const { pvName, volumeType, subDir } = place;
  const record = await readRecord(share, recordPathOf(place));
  if (record?.pvName !== pvName) return binding.policies;
  if (volumeType === 'directory' && !isSamePath(record.archivedAs ?? record.subDir, subDir))
    return binding.policies;
  // Whoever has taken the NAS over can edit the record, and must get no say over the backups.
  const recorded = record.policies?.class && { ...record.policies.class, backup: undefined };
  const policies = { ...binding.policies, class: binding.policies.class ?? recorded };
  const isSameClaim = record.uids
    ? record.uids.claim === binding.uids?.claim
    : hasClaim(record, binding.claim);
  const json = JSON.stringify({
    ...record,
    ...binding,
    policies,
    claimedAt: isSameClaim ? record.claimedAt : new Date().toISOString(),
    subDir,
    path: share.fromRoot(subDir),
    archivedAs: undefined,
    awaitsArchive: undefined,
    supersededBy: undefined,
  });
  const current = JSON.parse(json) as VolumeRecord;
  if (!isDeepStrictEqual(current, record)) await rewriteRecord(share, recordPathOf(place), current);
  return policies;
}
