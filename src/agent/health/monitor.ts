import { log } from '../../base/log.ts';
import { readLoopTraffic } from '../../linux/io-stats.ts';
import { readMountTable, type MountEntry } from '../../linux/mount-table.ts';
import { repeat, startChore } from '../background/chores.ts';
import { isLive, mountsOf, type Attachment, type LiveAttachment } from '../devices/attachments.ts';
import type { AgentNode } from '../node.ts';
import { examine, HEALTHY, type Condition } from './condition.ts';
import { StopReporter } from './reporter.ts';
import { confirmedStop, judge, type Verdict } from './verdict.ts';

interface Finding extends Verdict {
  allocation?: { bytes: number | undefined; writes: number };
}

/** Examines each mounted image in turn, which also keeps its lock alive, and remembers what it found. */
export class HealthMonitor {
  readonly #node: AgentNode;
  readonly #findings = new Map<string, Finding>();
  readonly #reporter = new StopReporter();

  constructor(node: AgentNode) {
    this.#node = node;
  }

  /** An interval of 0 turns it off. */
  start(intervalMs: number): void {
    if (intervalMs > 0) repeat(intervalMs, () => this.#examineAll());
  }

  /** As last seen; never waits. */
  conditionOf(attachment: Attachment): Condition {
    return this.#findings.get(attachment.holderId)?.condition ?? HEALTHY;
  }

  allocatedBytesOf(attachment: Attachment): number | undefined {
    return this.#findings.get(attachment.holderId)?.allocation?.bytes;
  }

  forgetAllocation(attachment: Attachment): void {
    delete this.#findings.get(attachment.holderId)?.allocation;
  }

  #examineAll(): void {
    const attachments = this.#node.attachments.all();
    const table = attachments.length > 0 ? readMountTable() : [];
    const holders = new Set(attachments.map(({ holderId }) => holderId));
    for (const holderId of this.#findings.keys()) if (!holders.has(holderId)) this.#findings.delete(holderId);
    this.#reportStops();
    // Shares that have only directory volumes are asked too, for the metrics.
    for (const share of this.#node.pool.shares()) share.ping().catch(() => undefined);
    for (const attachment of attachments) {
      const [mount] = mountsOf(attachment, table);
      if (mount && isLive(attachment))
        startChore(`examining ${attachment.id}`, () => this.#examine(attachment, mount));
    }
  }

  #reportStops(): void {
    this.#reporter.report(
      this.#node.attachments.all().flatMap((attachment) => {
        const finding = this.#findings.get(attachment.holderId);
        const stop = finding && confirmedStop(finding);
        return stop ? [{ attachment, stop }] : [];
      }),
    );
  }

  async #examine(attachment: LiveAttachment, mount: MountEntry): Promise<void> {
    const before = this.conditionOf(attachment);
    if (before.state === 'fenced') return;
    const found = await examine(this.#node, attachment, mount);
    if (!isLive(attachment)) return;
    const earlier = this.#findings.get(attachment.holderId);
    const finding = { ...earlier, ...judge(earlier, found) };
    const { condition } = finding;
    this.#findings.set(attachment.holderId, finding);
    if (condition.state !== before.state)
      log.warn({ volume: attachment.name, state: condition.state }, condition.message);
    if (condition.state === 'healthy') await this.#measureAllocation(attachment, finding);
  }

  /** Asks the server only after writes, so that an idle volume costs it nothing more. */
  async #measureAllocation(attachment: LiveAttachment, finding: Finding): Promise<void> {
    const writes = readLoopTraffic(attachment.loop).writes;
    if (finding.allocation?.writes === writes) return;
    const bytes = await this.#node.shareOf(attachment)?.allocatedBytes(attachment.loop.imagePath);
    finding.allocation = { bytes, writes };
  }
}
