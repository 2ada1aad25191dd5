import { fractionOf, type Fill } from '../../base/fill.ts';
import { exportSamples, type Sample } from '../../base/metrics.ts';
import { readLoopTraffic, type Traffic } from '../../linux/io-stats.ts';
import { capacityBytes } from '../../linux/loop.ts';
import { exportShareMetrics } from '../../share/metrics.ts';
import { isLive, type Attachment, type LiveAttachment } from '../devices/attachments.ts';
import type { AgentNode } from '../node.ts';
import type { HealthMonitor } from './monitor.ts';

/** All figures come from memory or sysfs, so a scrape never waits on a share. */
export function exportNodeMetrics(node: AgentNode, health: HealthMonitor): void {
  const perVolume = (value: (attachment: LiveAttachment) => number | undefined) => (): Sample[] =>
    node.attachments
      .all()
      .filter(isLive)
      .map((attachment) => sampleOf(attachment, value(attachment)));
  const traffic = (key: keyof Traffic): (() => Sample[]) =>
    perVolume(({ loop }) => readLoopTraffic(loop)[key]);
  const isIn =
    (state: string): (() => Sample[]) =>
    () =>
      node.attachments
        .all()
        .filter((attachment) => isLive(attachment) || attachment.isDisconnected)
        .map((attachment) => sampleOf(attachment, Number(health.conditionOf(attachment).state === state)));
  const fraction = (key: keyof Fill): (() => Sample[]) =>
    perVolume((attachment) => {
      const amounts = health.fillOf(attachment)?.[key];
      return amounts && fractionOf(amounts);
    });
  const labels = ['claim', 'share', 'folder'];

  exportShareMetrics(() => node.pool.shares());
  exportSamples(
    'loopnas_queue_depth',
    'Mounts, unmounts and expansions that are under way or waiting.',
    [],
    () => [{ value: node.targets.depth() }],
  );
  exportSamples(
    'loopnas_volume_size_bytes',
    'Size of a mounted image.',
    labels,
    perVolume(({ loop }) => capacityBytes(loop)),
  );
  exportSamples(
    'loopnas_volume_allocated_bytes',
    'Space that a mounted image takes on the server.',
    labels,
    perVolume((attachment) => health.allocatedBytesOf(attachment)),
  );
  exportSamples(
    'loopnas_volume_bytes_used_ratio',
    "How much of a mounted image's room is used.",
    labels,
    fraction('bytes'),
  );
  exportSamples('loopnas_volume_inodes_used_ratio', 'The same for its inodes.', labels, fraction('inodes'));
  exportSamples(
    'loopnas_volume_fenced',
    '1 while this node has a mount of an image that another took over.',
    labels,
    isIn('fenced'),
  );
  exportSamples(
    'loopnas_volume_failed',
    '1 while a mounted volume has stopped working after an error.',
    labels,
    isIn('failed'),
  );
  exportSamples('loopnas_volume_read_bytes_total', 'Bytes read from an image.', labels, traffic('readBytes'));
  exportSamples(
    'loopnas_volume_written_bytes_total',
    'Bytes written to an image.',
    labels,
    traffic('writtenBytes'),
  );
  exportSamples('loopnas_volume_reads_total', 'Reads from an image.', labels, traffic('reads'));
  exportSamples('loopnas_volume_writes_total', 'Writes to an image.', labels, traffic('writes'));
}

function sampleOf({ name, source, subDir }: Attachment, value: number | undefined): Sample {
  return { labels: { claim: name, share: source, folder: subDir }, value };
}
