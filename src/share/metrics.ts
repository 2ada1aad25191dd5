import { exportSamples, type Sample } from '../base/metrics.ts';
import type { Share } from './share.ts';

/** Reports what each share last answered. */
export function exportShareMetrics(shares: () => Share[]): void {
  const perShare = (value: (seen: NonNullable<Share['lastSeen']>) => number | undefined) => (): Sample[] =>
    shares().map((share) => ({
      labels: { share: share.describe() },
      value: share.lastSeen && value(share.lastSeen),
    }));
  exportSamples(
    'loopnas_share_up',
    'Whether the server answered when it was last asked.',
    ['share'],
    perShare(({ isUp }) => Number(isUp)),
  );
  exportSamples(
    'loopnas_share_size_bytes',
    'Size of a share.',
    ['share'],
    perShare(({ space }) => space?.totalBytes),
  );
  exportSamples(
    'loopnas_share_free_bytes',
    'Free space on a share.',
    ['share'],
    perShare(({ space }) => space?.freeBytes),
  );
}
