import { exportSamples, type Sample } from '../../base/metrics.ts';
import type { ListedSnapshot } from './store.ts';

export interface SnapshotTotals {
  count: number;
  usedBytes: number;
  newestAt: string | null;
}

export interface VolumeSnapshots extends SnapshotTotals {
  labels: { claim: string; share: string; folder: string };
}

/** `snapshots` are oldest first. */
export function totalsOf(snapshots: ListedSnapshot[]): SnapshotTotals {
  const whole = snapshots.filter(({ isWhole }) => isWhole);
  const usedBytes = whole.reduce((sum, snapshot) => sum + snapshot.usedBytes, 0);
  return { count: whole.length, usedBytes, newestAt: whole.at(-1)?.record.createdAt ?? null };
}

export function exportSnapshotMetrics(read: () => VolumeSnapshots[]): void {
  const gauge = (name: string, help: string, valueOf: (totals: SnapshotTotals) => Sample['value']): void =>
    exportSamples(name, help, ['claim', 'share', 'folder'], () =>
      read().map((volume) => ({ labels: volume.labels, value: valueOf(volume) })),
    );
  gauge('loopnas_volume_snapshots', "A volume's snapshots.", ({ count }) => count);
  gauge(
    'loopnas_volume_snapshot_bytes',
    "Space that a volume's snapshots take on the server.",
    ({ usedBytes }) => usedBytes,
  );
  gauge('loopnas_volume_snapshot_age_seconds', "Age of a volume's newest snapshot.", ({ newestAt }) =>
    newestAt === null ? undefined : Math.max(0, Date.now() - Date.parse(newestAt)) / 1000,
  );
}
