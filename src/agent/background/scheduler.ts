import { readMountTable } from '../../linux/mount-table.ts';
import { removeUnusedChroots } from '../../share/kerberos/chroot.ts';
import { isLive, latchesOf, mountsOf } from '../devices/attachments.ts';
import { tendLatch } from '../devices/latches.ts';
import { clearSnapshotLayer, hasSnapshotLayer, hasStaleSnapshotLayer } from '../devices/layers/snapshot.ts';
import { releaseAttachment } from '../devices/stack.ts';
import type { HealthMonitor } from '../health/monitor.ts';
import type { AgentNode } from '../node.ts';
import { repeat, startChore } from './chores.ts';
import { lowerWriteLimit } from './lower-write-limit.ts';
import { isTrimDue, trim } from './trim.ts';

const ROUND_MS = 5000;

/** Resets latches, clears what calls and crashes left, and trims. A trim interval of 0 turns that off. */
export function startBackgroundWork(node: AgentNode, health: HealthMonitor, trimIntervalMs: number): void {
  repeat(ROUND_MS, () => {
    const attachments = node.attachments.all();
    const table = attachments.length > 0 ? readMountTable() : [];
    for (const attachment of attachments) {
      const { id } = attachment;
      for (const latch of latchesOf(attachment))
        startChore(`tending ${latch.label}`, () => tendLatch(node, attachment, latch));
      if (node.volumes.isBusy(id)) continue;
      const [mount] = mountsOf(attachment, table);
      if (!mount) {
        startChore(`releasing ${id}`, () => node.volumes.run(id, () => releaseAttachment(node, id)));
        continue;
      }
      startChore(`limiting the writes of ${id}`, () => lowerWriteLimit(node, attachment, table));
      const isHealthy = health.conditionOf(attachment).state === 'healthy';
      if (hasSnapshotLayer(node, attachment)) {
        if (isHealthy && hasStaleSnapshotLayer(node, attachment))
          startChore(`clearing up after a copy of ${id}`, () =>
            node.volumes.run(id, async () => {
              if (hasStaleSnapshotLayer(node, attachment)) await clearSnapshotLayer(node, attachment);
            }),
          );
      } else if (isHealthy && isTrimDue(attachment, trimIntervalMs) && isLive(attachment)) {
        startChore(`trimming on ${attachment.source}`, async () => {
          await node.volumes.run(id, () => trim(node, attachment, mount));
          health.forgetAllocation(attachment);
        });
      }
    }
    node.dropUnusedShares();
    startChore('removing unused Kerberos logins', removeUnusedChroots);
    startChore('updating the reset filter', () => node.resetFilter.update());
  });
}
