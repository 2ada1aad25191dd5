// `onExisting: reuse`: finds the volume that last had a claim's name, and does what `decideReuse` says.
import { Problem } from '../../base/errors.ts';
import { log } from '../../base/log.ts';
import { lineage } from '../../share/path.ts';
import { isPlantable, readCatalogue } from '../catalogue.ts';
import type { Creation } from '../content/content.ts';
import { hasClaim, lastClaimed } from '../format/identity.ts';
import { recordPath, rewriteRecord, type VolumeRecord } from '../format/record.ts';
import { findRecord } from '../kinds/image/create.ts';
import { retireVolume } from '../retire.ts';
import type { KnownVolume } from '../scan.ts';
import { DEFAULT_KEEP_DELETED, parseKeepDeleted, trashMsOf } from '../settings/policies.ts';
import { amendEntry } from '../trash/entries.ts';
import { decideReuse, isRetained, type NamedSource } from './decide.ts';
import { requireNoPv, takeBack } from './take-back.ts';

/** The volume that the claim gets. Undefined if it needs a new one. */
export async function reuseVolume(
  creation: Creation,
  source: NamedSource | undefined,
): Promise<VolumeRecord | undefined> {
  const { plan } = creation;
  const candidates = await findCandidates(creation);
  const taken = candidates.find(({ record, state }) => record.pvName === plan.pvName && state === 'live');
  if (taken) return { ...taken.record, subDir: taken.path };
  const earlier = lastOf(candidates, plan);
  if (!earlier) return undefined;
  const { hasReleasedPv } = await requireNoPv(creation, earlier);
  const decision = decideReuse({ plan, source, earlier: earlier.record, hasReleasedPv });
  return decision === 'takeBack' ? takeBack(creation, earlier) : undefined;
}

/** If two clusters use one source, each prefers the volumes that it has had itself. */
export function lastOf(candidates: KnownVolume[], plan: VolumeRecord): KnownVolume | undefined {
  const own = candidates.filter(({ record }) => record.uids?.cluster === plan.uids?.cluster);
  return lastClaimed(own.length > 0 ? own : candidates);
}

/**
 * Clears the new volume's folder of an earlier volume of its claim, which is never erased for that. It runs when
 * the new one is whole, so a copy that fails changes nothing.
 */
export async function makeWay(creation: Creation): Promise<void> {
  const { mounted, plan, notify } = creation;
  const { share } = mounted;
  const record = await findRecord(share, plan.subDir);
  if (!record || record.pvName === plan.pvName || !hasClaim(record, plan.claim)) return;
  await requireNoPv(creation, { path: plan.subDir, state: 'live' });
  const { kept, movedTo } = await retireVolume({
    ...creation,
    ...{ pvName: record.pvName, subDir: plan.subDir, volumeType: 'image' },
    removal: isRetained(record) ? 'archive' : 'delete',
    trashMs: trashMsOf(record) || parseKeepDeleted(DEFAULT_KEEP_DELETED),
  });
  if (!movedTo) throw new Problem('exists', `the earlier volume ${record.pvName} is in the way: ${kept}`);
  notify('VolumeSetAside', `${record.pvName}, of an earlier claim of this name, made way: ${movedTo}`);
}

/** Marks the earlier volumes of a claim's name, so that a later claim is not given one of them once the new volume has gone. */
export async function supersedeEarlier(creation: Creation): Promise<void> {
  const { mounted, owners, plan } = creation;
  const { share } = mounted;
  const supersededBy = plan.pvName;
  for (const { record, path, trashed } of await findCandidates(creation)) {
    // One of another cluster may still be in use there.
    if (record.pvName === plan.pvName || (record.uids && record.uids.cluster !== plan.uids?.cluster))
      continue;
    await owners.withPath(mounted, share.fromRoot(path), async () => {
      if (trashed) return amendEntry(share, trashed, { supersededBy });
      const current = await findRecord(share, path);
      if (current?.pvName === record.pvName && (await owners.pvsAt(share, path)).every((pv) => pv.releasedBy))
        await rewriteRecord(share, recordPath(path), { ...current, supersededBy });
    });
  }
}

/** The volumes of the plan's type that have had its claim's name. */
export async function findCandidates(
  { mounted: { share }, plan, progress }: Creation,
  { withSnapshots = false } = {},
): Promise<KnownVolume[]> {
  const all = await readCatalogue(share, {
    progress,
    withSnapshots,
    warn: (message) => log.debug(message),
    // A volume that was handed to this claim was made by the same class, so it lies as deep.
    maxDepth: lineage(plan.subDir).length,
  });
  return all.filter((volume) => {
    const { record, path } = volume;
    const isNamesake =
      record.volumeType === plan.volumeType && hasClaim(record, plan.claim) && !record.supersededBy;
    return isNamesake && (path === plan.subDir || !isPlantable(volume));
  });
}
