import { messageOf } from '../../base/errors.ts';
import { log } from '../../base/log.ts';
import { splitPath } from '../../share/path.ts';
import type { Share } from '../../share/share.ts';
import { requireVolume } from '../../volume/format/record.ts';
import { copiesIn, listWork } from '../../volume/format/work-folder.ts';
import { exportSnapshotMetrics, totalsOf, type VolumeSnapshots } from '../../volume/snapshots/inventory.ts';
import { listSnapshotsOf } from '../../volume/snapshots/store.ts';
import { repeat, startChore } from '../background/chores.ts';
import { isLive, type Attachment } from '../devices/attachments.ts';
import type { HealthMonitor } from '../health/monitor.ts';
import type { AgentNode } from '../node.ts';
import { answerRequest } from './requests.ts';

const INVENTORY_MS = 300_000;

/**
 * Polls the share for requests to copy the volumes that this node writes, and now and then counts their
 * snapshots for the metrics.
 */
export class SnapshotWatcher {
  readonly #node: AgentNode;
  readonly #health: HealthMonitor;
  /** Both maps have the attachment's holder id as their key. */
  readonly #inventory = new Map<string, VolumeSnapshots>();
  readonly #countedAtMs = new Map<string, number>();

  constructor(node: AgentNode, health: HealthMonitor) {
    this.#node = node;
    this.#health = health;
    exportSnapshotMetrics(() => [...this.#inventory.values()]);
  }

  /** An interval of 0 turns it off. */
  start(intervalMs: number): void {
    if (intervalMs > 0) repeat(intervalMs, () => this.#round());
  }

  #round(): void {
    const writers = this.#node.attachments
      .all()
      .filter((one) => one.mode === 'write' && !one.bare && one.loop);
    for (const map of [this.#inventory, this.#countedAtMs])
      for (const id of map.keys()) if (!writers.some(({ holderId }) => holderId === id)) map.delete(id);

    const neighbours = new Map<string, Attachment[]>();
    for (const attachment of writers) {
      // The server is away, or would count each look as a failed login.
      const condition = this.#health.conditionOf(attachment);
      if (condition.state === 'away' || ('cause' in condition && condition.cause === 'login')) continue;
      const key = `${attachment.shareKey}/${splitPath(attachment.subDir).parent}`;
      neighbours.set(key, [...(neighbours.get(key) ?? []), attachment]);
    }
    for (const [key, attachments] of neighbours) {
      const look = (): Promise<void> =>
        this.#look(attachments).catch((error: unknown) =>
          log.debug(`no look in ${key}: ${messageOf(error)}`),
        );
      startChore(`looking for requests in ${key}`, look);
    }
  }

  async #look(attachments: Attachment[]): Promise<void> {
    const first = attachments.find(isLive);
    const share = first && this.#node.shareOf(first);
    if (!share || share.lastSeen?.isUp === false) return;
    const { parent } = splitPath(first.subDir);
    // A look-up that waited for a NAS which returns without its disks would make the kernel forget `parent`.
    if (parent) await share.ping();
    const allWork = await listWork(share, copiesIn(parent));
    for (const attachment of attachments) {
      const asked = allWork.filter(({ holderId }) => holderId === attachment.holderId);
      for (const { folder } of asked) {
        this.#countedAtMs.delete(attachment.holderId);
        startChore(`copying for ${folder.id}`, () => answerRequest(this.#node, attachment, folder));
      }
      if (asked.length === 0) await this.#count(share, attachment);
    }
  }

  async #count(share: Share, attachment: Attachment): Promise<void> {
    const { holderId, pvName, name, source, subDir } = attachment;
    if (!pvName || performance.now() - (this.#countedAtMs.get(holderId) ?? -Infinity) < INVENTORY_MS) return;
    this.#countedAtMs.set(holderId, performance.now());
    const record = await requireVolume(share, subDir, pvName);
    const totals = totalsOf(await listSnapshotsOf(share, subDir, record));
    this.#inventory.set(holderId, { ...totals, labels: { claim: name, share: source, folder: subDir } });
  }
}
