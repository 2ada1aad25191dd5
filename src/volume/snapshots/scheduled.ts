// One volume's turn under a schedule. All that it goes by is on the share, so any controller can take it.
import { requireVolume, type VolumeRecord } from '../format/record.ts';
import { findSurplus, type Keep } from '../settings/keep.ts';
import { nextRunMs, zoneOf } from '../settings/schedule.ts';
import { createSnapshot, type SnapshotJob } from './create.ts';
import { totalsOf, type SnapshotTotals } from './inventory.ts';
import {
  isSnapshotOf,
  listSnapshotsOf,
  removeSnapshot,
  timedName,
  type ListedSnapshot,
  type Snapshot,
} from './store.ts';

export interface Schedule {
  expression: string;
  /** All, where it is not known, so that nothing is pruned on a guess. */
  keep: Keep;
}

export interface Turn {
  schedule: Schedule;
  /** Remembers the runs that made no snapshot. */
  state: { dueMs?: number };
  /** Whether a VolumeSnapshot offers it, which keeps it from being pruned. */
  isOffered: (snapshot: Snapshot) => Promise<boolean>;
  /** Is told before a run prunes more snapshots than it has made. */
  onShrinking: (names: string[]) => Promise<void>;
}

/** When a schedule's next run is due, as far as the share tells. However many were missed, that is one run. */
export function dueMsOf({ expression }: Schedule, volume: VolumeRecord, snapshots: Snapshot[]): number {
  const newest = scheduledOf(volume, snapshots).findLast(({ isWhole }) => isWhole);
  return nextRunMs(expression, Date.parse((newest?.record ?? volume).createdAt) || 0);
}

/** The scheduled snapshots that the policy does not keep. `newest` is never among them, even if a wrong clock made it look old. */
export function surplusOf(
  { expression, keep }: Schedule,
  volume: VolumeRecord,
  snapshots: Snapshot[],
  newest: string,
): Snapshot[] {
  const own = scheduledOf(volume, snapshots);
  const first = own.find(({ name, isWhole }) => name === newest && isWhole);
  if (!first) return [];
  const others = own.filter((snapshot) => snapshot !== first && snapshot.isWhole).reverse();
  const rule = { keep, timeZone: zoneOf(expression) };
  const surplus = findSurplus([first, ...others], ({ record }) => record.createdAt, rule);
  return own.filter((snapshot) => !snapshot.isWhole || surplus.includes(snapshot));
}

/** Takes a snapshot if one is due and the volume has changed, and prunes. */
export async function takeTurn(
  job: Omit<SnapshotJob, 'name' | 'origin'>,
  { schedule, state, isOffered, onShrinking }: Turn,
): Promise<{ made?: string; totals: SnapshotTotals }> {
  const { share } = job.mounted;
  const volume = await requireVolume(share, job.folder, job.pvName);
  const list = (): Promise<ListedSnapshot[]> => listSnapshotsOf(share, job.folder, volume);
  const before = await list();
  state.dueMs ??= dueMsOf(schedule, volume, before);
  if (Date.now() < state.dueMs) return { totals: totalsOf(before) };

  const last = scheduledOf(volume, before).findLast(({ isWhole }) => isWhole);
  const name = timedName('scheduled', new Date(), 'minutes');
  const made = await createSnapshot({
    ...job,
    name,
    origin: 'schedule',
    unlessRevision: last?.record.revision,
  });
  const surplus: Snapshot[] = [];
  for (const snapshot of surplusOf(schedule, volume, await list(), (made ?? last)?.name ?? ''))
    if (!(await isOffered(snapshot))) surplus.push(snapshot);
  const whole = surplus.filter(({ isWhole }) => isWhole).map((snapshot) => snapshot.name);
  if (whole.length > (made ? 1 : 0)) await onShrinking(whole);
  for (const snapshot of surplus) await removeSnapshot(share, snapshot);
  state.dueMs = nextRunMs(schedule.expression, Date.now());
  return { made: made?.name, totals: totalsOf(await list()) };
}

function scheduledOf(volume: VolumeRecord, snapshots: Snapshot[]): Snapshot[] {
  return snapshots.filter(
    (snapshot) => snapshot.record.origin === 'schedule' && isSnapshotOf(snapshot, volume),
  );
}
