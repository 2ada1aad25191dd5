import type { V1Node } from '@kubernetes/client-node';
import type { StoppedVolume } from '../../agent/health/stop-report.ts';
import { messageOf } from '../../base/errors.ts';
import { log } from '../../base/log.ts';
import type { KubeClient } from '../../kube/client.ts';
import { ApiError } from '../../kube/errors.ts';
import type { Events } from '../../kube/events.ts';
import { collections } from '../../kube/collections.ts';
import { follow } from '../../kube/follow.ts';
import { WorkQueue } from '../work-queue.ts';
import { followAgentReports } from './agent-reports.ts';
import { ReplacementBackoff } from './backoff.ts';
import type { HealingContext } from './context.ts';
import { unreachableSinceMs } from './failover-rules.ts';
import { failOver } from './failover.ts';
import { healStoppedVolume } from './stopped-volume.ts';

export interface HealerSettings {
  client: KubeClient;
  events: Events;
  /** Where the agents run. */
  namespace: string;
  /** Where this controller runs. */
  nodeName: string;
  replacesPods: boolean;
}

// Events last an hour.
const REPEAT_MS = 600_000;

/** Turns stopped volumes and unreachable nodes into tasks. */
export class Healer {
  readonly #settings: HealerSettings;
  readonly #queue = new WorkQueue({ firstMs: 2000, maxMs: 10_000 });
  readonly #backoff = new ReplacementBackoff();

  constructor(settings: HealerSettings) {
    this.#settings = settings;
  }

  /** Only the leader acts. */
  setPaused(isPaused: boolean): void {
    this.#queue.setPaused(isPaused);
  }

  async run(signal: AbortSignal): Promise<void> {
    const { client, namespace, replacesPods } = this.#settings;
    const repeat = setInterval(() => this.#queue.resync(), REPEAT_MS);
    await Promise.all([
      followAgentReports(client, namespace, this.#onReport.bind(this), signal),
      replacesPods && this.#followNodes(signal),
    ]);
    clearInterval(repeat);
    await this.#queue.stop();
  }

  #onReport(nodeName: string, volumes: StoppedVolume[]): void {
    const prefix = `stopped/${nodeName}/`;
    this.#withdrawAllBut(prefix, new Set(volumes.map(({ holderId }) => holderId)));
    for (const stopped of volumes) {
      this.#file(prefix + stopped.holderId, JSON.stringify(stopped), (context) =>
        healStoppedVolume(context, nodeName, stopped),
      );
    }
  }

  #followNodes(signal: AbortSignal): Promise<void> {
    const prefix = 'node/';
    const gone = (uid: string): void => this.#queue.set(prefix + uid, undefined);
    const seen = (node: V1Node): void => {
      const { uid = '', name = '' } = node.metadata ?? {};
      const sinceMs = unreachableSinceMs(node);
      if (sinceMs === undefined) return gone(uid);
      this.#file(prefix + uid, String(sinceMs), (context) =>
        failOver(context, name, this.#settings.nodeName),
      );
    };
    const listed = (uids: Set<string>): void => this.#withdrawAllBut(prefix, uids);
    return follow(this.#settings.client, collections.nodes, { seen, gone, listed }, signal);
  }

  #withdrawAllBut(prefix: string, kept: Set<string>): void {
    for (const id of this.#queue.ids())
      if (id.startsWith(prefix) && !kept.has(id.slice(prefix.length))) this.#queue.set(id, undefined);
  }

  #file(id: string, revision: string, heal: (context: HealingContext) => Promise<void>): void {
    if (this.#queue.revisionOf(id) === revision) return;
    const { client, events, replacesPods } = this.#settings;
    const saidAtMs = new Map<string, number>();
    const warn: HealingContext['warn'] = async (subjects, reason, message) => {
      for (const subject of subjects) {
        const key = `${subject.metadata?.uid} ${reason} ${message}`;
        if (performance.now() - (saidAtMs.get(key) ?? -Infinity) < REPEAT_MS / 2) continue;
        saidAtMs.set(key, performance.now());
        await events.record(subject, 'Warning', reason, message);
      }
    };
    const run = (signal: AbortSignal): Promise<void> =>
      heal({ client, events, replacesPods, backoff: this.#backoff, warn, signal }).catch((error: unknown) => {
        log[error instanceof ApiError ? 'warn' : 'debug'](`healing ${id} waits: ${messageOf(error)}`);
        throw error;
      });
    this.#queue.set(id, { revision, volume: id, group: id, run });
  }
}
