import type { V1PersistentVolume } from '@kubernetes/client-node';
import { ifValid } from '../base/errors.ts';
import { exportSamples } from '../base/metrics.ts';
import { exportShareMetrics } from '../share/metrics.ts';
import type { SharePool } from '../share/pool.ts';
import { formatSource, parseSource } from '../share/source.ts';
import { bytesOf } from './decide.ts';
import { optionsOf } from './persistent-volume.ts';
import type { WorkQueue } from './work-queue.ts';

export interface Commitment {
  share: string;
  bytes: number;
}

/** The size that an image volume's PV promises. */
export function commitmentOf(pv: V1PersistentVolume): Commitment | undefined {
  const { source: text = '', volumeType } = optionsOf(pv) ?? {};
  const source = text && volumeType !== 'directory' && ifValid(() => parseSource(text));
  if (!source) return undefined;
  return {
    share: formatSource({ ...source, username: undefined }),
    bytes: bytesOf(pv.spec?.capacity?.storage),
  };
}

export function exportControllerMetrics(
  queue: WorkQueue,
  pool: SharePool,
  commitments: Map<string, Commitment>,
): void {
  const totals = (): [string, number][] => {
    const sums = new Map<string, number>();
    for (const { share, bytes } of commitments.values()) sums.set(share, (sums.get(share) ?? 0) + bytes);
    return [...sums];
  };

  exportShareMetrics(() => pool.shares());
  exportSamples('loopnas_queue_depth', 'Claims, PVs and snapshot contents that need work.', [], () => [
    { value: queue.depth().pending },
  ]);
  exportSamples('loopnas_queue_failing', 'Those of them whose last attempt failed.', [], () => [
    { value: queue.depth().failing },
  ]);
  exportSamples(
    'loopnas_share_provisioned_bytes',
    "Sum of the sizes of a share's image volumes.",
    ['share'],
    () => totals().map(([share, value]) => ({ labels: { share }, value })),
  );
  exportSamples(
    'loopnas_share_overcommit_ratio',
    "Provisioned bytes over the share's size, once the controller has seen that.",
    ['share'],
    () =>
      totals().map(([share, bytes]) => ({
        labels: { share },
        value: bytes / (pool.lastKnownSizes.get(share) ?? NaN),
      })),
  );
}
