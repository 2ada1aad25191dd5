import type { Fill } from '../../base/fill.ts';
import { log } from '../../base/log.ts';
import { isLoginPending } from '../../linux/cifs-connections.ts';
import { readLoopTraffic } from '../../linux/io-stats.ts';
import { capacityBytes } from '../../linux/loop.ts';
import { readMountTable, type MountEntry } from '../../linux/mount-table.ts';
import { repeat, startChore } from '../background/chores.ts';
import { isLive, mountsOf, type Attachment, type LiveAttachment } from '../devices/attachments.ts';
import { disconnect } from '../devices/disconnect.ts';
import type { AgentNode } from '../node.ts';
import { type Condition, examine, HEALTHY, showsTrouble } from './condition.ts';
import { DirectoryMonitor } from './directories.ts';
import { measureFill } from './fill.ts';
import type { StatusReporter } from './reporter.ts';
import { userAt, type StoppedVolume } from './stop-report.ts';
import { confirmedStop, judge, type Verdict } from './verdict.ts';

interface Observation extends Verdict {
  allocation?: { bytes: number | undefined; writes: number };
}

const ROUND_MS = 5000;

/** Examines each mounted image in turn, which also keeps its lock alive, and remembers what it found. */
export class HealthMonitor {
  readonly #node: AgentNode;
  readonly #observations = new Map<string, Observation>();
  readonly #fills = new Map<string, Fill>();
  readonly #reporter: StatusReporter;
  readonly directories: DirectoryMonitor;

  constructor(node: AgentNode, reporter: StatusReporter) {
    this.#node = node;
    this.#reporter = reporter;
    this.directories = new DirectoryMonitor(node);
  }

  /** Between two keepalives, or with an interval of 0, the server is asked only when the kernel shows trouble. */
  start(keepaliveMs: number): void {
    let sinceMs = Infinity;
    const roundMs = Math.min(ROUND_MS, keepaliveMs || ROUND_MS);
    repeat(roundMs, () => {
      const isDue = keepaliveMs > 0 && sinceMs >= keepaliveMs;
      sinceMs = roundMs + (isDue ? 0 : sinceMs);
      this.#examineAll(isDue || isLoginPending());
    });
  }

  /** As last seen; never waits. */
  conditionOf(attachment: Attachment): Condition {
    return this.#observations.get(attachment.holderId)?.condition ?? HEALTHY;
  }

  allocatedBytesOf(attachment: Attachment): number | undefined {
    return this.#observations.get(attachment.holderId)?.allocation?.bytes;
  }

  fillOf(attachment: Attachment): Fill | undefined {
    return this.#fills.get(attachment.holderId);
  }

  forgetAllocation(attachment: Attachment): void {
    delete this.#observations.get(attachment.holderId)?.allocation;
  }

  #examineAll(isDue: boolean): void {
    const attachments = this.#node.attachments.all();
    const table = attachments.length + this.#node.hostMounts.keys().length > 0 ? readMountTable() : [];
    const holders = new Set(attachments.map(({ holderId }) => holderId));
    for (const known of [this.#observations, this.#fills])
      for (const holderId of known.keys()) if (!holders.has(holderId)) known.delete(holderId);
    this.#reporter.report([...this.#stoppedImages(table), ...this.directories.stopped(table)]);
    this.directories.examineAll(table, isDue);
    // Shares that have only directory volumes are asked too, for the metrics.
    for (const share of isDue ? this.#node.pool.shares() : []) share.ping().catch(() => undefined);
    for (const attachment of attachments) {
      const [mount] = mountsOf(attachment, table);
      const { id, loop } = attachment;
      if (!mount || !loop) continue;
      startChore(`examining ${id}`, () => this.#examine({ ...attachment, loop }, mount, isDue));
      startChore(`measuring ${id}`, () => this.#measureFill({ ...attachment, loop }, mount));
    }
  }

  #stoppedImages(table: MountEntry[]): StoppedVolume[] {
    return this.#node.attachments.all().flatMap((attachment) => {
      const { holderId } = attachment;
      const observation = this.#observations.get(holderId);
      const stop = observation && confirmedStop(observation);
      const users = stop ? mountsOf(attachment, table).flatMap(({ path }) => userAt(path) ?? []) : [];
      return stop && users.length > 0 ? [{ holderId, cause: stop.cause, message: stop.message, users }] : [];
    });
  }

  async #examine(attachment: LiveAttachment, mount: MountEntry, isDue: boolean): Promise<void> {
    const before = this.conditionOf(attachment);
    if (before.state === 'fenced') return;
    if (!isDue && before.state === 'healthy' && !(await showsTrouble(this.#node, attachment, mount))) return;
    const found = await examine(this.#node, attachment, mount);
    if (!attachment.isDisconnected && !isLive(attachment)) return;
    const earlier = this.#observations.get(attachment.holderId);
    const observation = { ...earlier, ...judge(earlier, found) };
    const { condition } = observation;
    this.#observations.set(attachment.holderId, observation);
    if (condition.message !== before.message)
      log.warn({ volume: attachment.name, state: condition.state }, condition.message);
    if (confirmedStop(observation)?.cause === 'login') await disconnect(this.#node, attachment);
    if (condition.state === 'healthy') await this.#measureAllocation(attachment, observation);
  }

  /** The kernel answers from memory. A filesystem that has stopped keeps its last figures. */
  async #measureFill(attachment: LiveAttachment, mount: MountEntry): Promise<void> {
    if (attachment.block || this.conditionOf(attachment).state !== 'healthy') return;
    const fill = await measureFill(mount).catch(() => undefined);
    // Had it been unmounted meanwhile, these would be the figures of the node's own disk.
    if (fill && fill.bytes.total <= capacityBytes(attachment.loop))
      this.#fills.set(attachment.holderId, fill);
  }

  /** Asks the server only after writes, so that an idle volume costs it nothing more. */
  async #measureAllocation(attachment: LiveAttachment, observation: Observation): Promise<void> {
    const writes = readLoopTraffic(attachment.loop).writes;
    if (observation.allocation?.writes === writes) return;
    const bytes = await this.#node.shareOf(attachment)?.allocatedBytes(attachment.loop.imagePath);
    observation.allocation = { bytes, writes };
  }
}
