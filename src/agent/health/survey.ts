import manifest from '../../../package.json' with { type: 'json' };
import { readLoopTraffic } from '../../linux/io-stats.ts';
import { readMountTable } from '../../linux/mount-table.ts';
import { pathIdentity } from '../../share/source.ts';
import { isLive, mountsOf } from '../devices/attachments.ts';
import type { AgentNode } from '../node.ts';
import { copying } from '../snapshots/requests.ts';
import type { HealthMonitor } from './monitor.ts';
import { userAt } from './stop-report.ts';
import type { MountedVolume, VolumeReport } from './volume-report.ts';

/** All of it comes from memory or the kernel, so it never waits on a share. */
export function surveyNode(node: AgentNode, health: HealthMonitor): VolumeReport {
  const table = readMountTable();
  const images = node.attachments.all().flatMap((attachment): MountedVolume[] => {
    const mounts = mountsOf(attachment, table);
    if (mounts.length === 0) return [];
    const { state, message } = health.conditionOf(attachment);
    return [
      {
        ...{ id: attachment.id, state, message },
        users: mounts.flatMap(({ path }) => userAt(path) ?? []),
        fill: health.fillOf(attachment),
        allocatedBytes: health.allocatedBytesOf(attachment),
        traffic: isLive(attachment) ? readLoopTraffic(attachment.loop) : undefined,
        copying: copying.get(attachment.id)?.(),
      },
    ];
  });
  return {
    version: manifest.version,
    volumes: [...images, ...health.directories.mounted(table)],
    shares: node.pool
      .shares()
      .flatMap(({ source, lastSeen }) => (lastSeen ? { id: pathIdentity(source), ...lastSeen } : [])),
  };
}
