import { messageOf } from '../../base/errors.ts';
import { log, warnOnce } from '../../base/log.ts';
import { measure } from '../../base/metrics.ts';
import { trimFilesystem } from '../../linux/filesystem.ts';
import { readLoopTraffic } from '../../linux/io-stats.ts';
import { readMountTable, type MountEntry } from '../../linux/mount-table.ts';
import { DetachedMount } from '../../linux/mount.ts';
import { releaseAttachment } from '../devices/attach.ts';
import { isLive, latchesOf, mountsOf, type Attachment, type LiveAttachment } from '../devices/attachments.ts';
import { examine, HEALTHY, type Condition } from '../health/condition.ts';
import { adjustStack, isLimitTooHigh } from '../devices/stack.ts';
import { tendLatch } from '../devices/latches.ts';
import type { AgentNode } from '../node.ts';

export interface UpkeepSettings {
  /** 0 turns either off. */
  keepaliveMs: number;
  trimIntervalMs: number;
}

interface Finding {
  condition: Condition;
  allocation?: { bytes: number | undefined; writes: number };
}

const TICK_MS = 5000;
// Pods that live less than a trim interval would otherwise never give space back.
const FIRST_TRIM_MS = 600_000;

/** The agent's background work: clear what calls and crashes left, keep locks alive, trim. */
export class Upkeep {
  readonly #node: AgentNode;
  readonly #settings: UpkeepSettings;
  readonly #findings = new Map<string, Finding>();
  /** The holders whose devices this process has set up. */
  readonly #adjusted = new Set<string>();
  readonly #running = new Set<string>();

  constructor(node: AgentNode, settings: UpkeepSettings) {
    this.#node = node;
    this.#settings = settings;
  }

  start(): void {
    const { keepaliveMs } = this.#settings;
    this.#repeat(TICK_MS, () => this.#tidy());
    if (keepaliveMs > 0) this.#repeat(keepaliveMs, () => this.#examineAll());
  }

  /** As last seen; never waits. */
  conditionOf(attachment: Attachment): Condition {
    return this.#findings.get(attachment.holderId)?.condition ?? HEALTHY;
  }

  allocatedBytesOf(attachment: Attachment): number | undefined {
    return this.#findings.get(attachment.holderId)?.allocation?.bytes;
  }

  #repeat(intervalMs: number, round: () => void): void {
    round();
    setInterval(round, intervalMs).unref();
  }

  /** A chore that is stuck on a dead share is not started again. */
  #startChore(name: string, chore: () => Promise<unknown>): void {
    if (this.#running.has(name)) return;
    this.#running.add(name);
    void chore()
      .catch((error: unknown) => log.warn(`${name} failed: ${messageOf(error)}`))
      .finally(() => this.#running.delete(name));
  }

  #survey(): { attachment: Attachment; mount: MountEntry | undefined; table: MountEntry[] }[] {
    const attachments = this.#node.attachments.all();
    const table = attachments.length > 0 ? readMountTable() : [];
    return attachments.map((attachment) => ({ attachment, mount: mountsOf(attachment, table)[0], table }));
  }

  #tidy(): void {
    const node = this.#node;
    const volumes = this.#survey();
    for (const holderId of this.#adjusted)
      if (!volumes.some(({ attachment }) => attachment.holderId === holderId))
        this.#adjusted.delete(holderId);
    for (const { attachment, mount, table } of volumes) {
      const { id } = attachment;
      for (const latch of latchesOf(attachment))
        this.#startChore(`tending ${latch.label}`, () => tendLatch(node, attachment, latch));
      if (node.volumes.isBusy(id)) continue;
      if (mount && attachment.latch)
        this.#startChore(`adjusting ${id}`, () => this.#adjust(attachment, table));
      if (!mount)
        this.#startChore(`releasing ${id}`, () => node.volumes.run(id, () => releaseAttachment(node, id)));
      else if (isLive(attachment) && this.#isTrimDue(attachment)) {
        this.#startChore(`trimming on ${attachment.source}`, () =>
          node.volumes.run(id, () => this.#trim(attachment, mount)),
        );
      }
    }
    node.dropUnusedShares();
    this.#startChore('updating the reset filter', () => node.resetFilter.update());
  }

  /** Also brings a volume that an older agent mounted up to what its kernel needs. */
  async #adjust(seen: Attachment, table: MountEntry[]): Promise<void> {
    const node = this.#node;
    const { id, holderId, shareKey } = seen;
    const current = (): LiveAttachment | undefined => {
      const attachment = node.attachments.get(id);
      return attachment?.holderId === holderId && isLive(attachment) ? attachment : undefined;
    };
    if (!this.#adjusted.has(holderId) || (await isLimitTooHigh(node, seen, table))) {
      await node.volumes.run(id, async () => {
        const attachment = current();
        if (attachment) await node.queueOf(attachment)(() => adjustStack(node, attachment));
      });
      this.#adjusted.add(holderId);
    }
    const share = seen.connection ? undefined : node.shareOf(seen);
    const connection = share && (await node.resetFilter.identify(share, shareKey));
    const attachment = connection && current();
    if (attachment) node.attachments.save({ ...attachment, connection });
  }

  #examineAll(): void {
    const volumes = this.#survey();
    const holders = new Set(volumes.map(({ attachment }) => attachment.holderId));
    for (const holderId of this.#findings.keys()) if (!holders.has(holderId)) this.#findings.delete(holderId);
    // Shares that have only directory volumes are asked too, for the metrics.
    for (const share of this.#node.pool.shares()) share.ping().catch(() => undefined);
    for (const { attachment, mount } of volumes) {
      if (mount && isLive(attachment))
        this.#startChore(`examining ${attachment.id}`, () => this.#examine(attachment, mount));
    }
  }

  async #examine(attachment: LiveAttachment, mount: MountEntry): Promise<void> {
    const before = this.conditionOf(attachment);
    if (before.state === 'fenced') return;
    const condition = await examine(this.#node, attachment, mount);
    if (!isLive(attachment)) return;
    const finding = { ...this.#findings.get(attachment.holderId), condition };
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

  #isTrimDue(attachment: Attachment): boolean {
    const { trimIntervalMs } = this.#settings;
    const { mode, block, allocation, attachedAtMs, trimmedAtMs } = attachment;
    if (trimIntervalMs === 0 || mode === 'read' || block || allocation === 'full') return false;
    const dueAtMs = trimmedAtMs
      ? trimmedAtMs + trimIntervalMs
      : attachedAtMs + Math.min(trimIntervalMs, FIRST_TRIM_MS);
    return Date.now() >= dueAtMs && this.conditionOf(attachment).state === 'healthy';
  }

  async #trim(attachment: LiveAttachment, mount: MountEntry): Promise<void> {
    const node = this.#node;
    node.attachments.save({ ...attachment, trimmedAtMs: Date.now() });
    const share = node.shareOf(attachment);
    if (!share) return;
    await share.ping();
    const bytes = await measure('trim', async () => {
      await using writable = await share.run(() => DetachedMount.clone(mount.path));
      writable.setAttributes(['nodev']);
      return await share.run(() => trimFilesystem(writable.path));
    });
    delete this.#findings.get(attachment.holderId)?.allocation;
    if (bytes === undefined)
      warnOnce(`${attachment.source} cannot punch holes, so deleted data does not free space there`);
    else log.debug({ volume: attachment.name, bytes }, 'trimmed');
  }
}
