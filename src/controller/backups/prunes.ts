import { createHash } from 'node:crypto';
import { isProblem, messageOf } from '../../base/errors.ts';
import type { KeyedQueue } from '../../base/keyed-queue.ts';
import { measure } from '../../base/metrics.ts';
import { backoffMs, unattended } from '../../base/time.ts';
import { surplusBeside } from '../../backup/catalogue.ts';
import type { Repository } from '../../backup/repository.ts';
import { shortId, type Backup } from '../../backup/tags.ts';
import type { Keep } from '../../volume/settings/keep.ts';
import type { BoundClaim } from '../bindings.ts';
import type { Services } from '../context.ts';
import { runErrand } from '../movers/errand.ts';
import { backupsIn } from './repositories.ts';

const RETRY = { firstMs: 30_000, maxMs: 1_800_000 };
/** Their ids must fit on a command line and in a Secret. The rest go with the next backup. */
const MAX_AT_ONCE = 5000;

/** A claim whose last scheduled run has made a backup. */
export interface Prunable {
  claim: BoundClaim;
  newestId: string;
  keep: Keep;
  timeZone: string;
  /** Aborts when its policy has changed. */
  signal: AbortSignal;
}

interface Batch {
  repository: Repository;
  claims: Map<string, Prunable>;
  isPlanned: boolean;
  failures: number;
  /** A mover may have taken backups off the list, and not freed their space. */
  isUnfinished: boolean;
}

/** Pruning needs a repository to itself and reads much of it. So it queues behind the share's other backups, and serves them all at once. */
export class Prunes {
  readonly #services: Services;
  readonly #turns: KeyedQueue;
  readonly #batches = new Map<string, Batch>();

  constructor(services: Services, turns: KeyedQueue) {
    this.#services = services;
    this.#turns = turns;
  }

  add(repository: Repository, turn: string, prunable: Prunable): void {
    const key = createHash('sha256')
      .update(`${repository.id} ${repository.secret.label}`)
      .digest('hex')
      .slice(0, 12);
    const batch = this.#batches.get(key) ?? {
      repository,
      claims: new Map(),
      isPlanned: false,
      failures: 0,
      isUnfinished: false,
    };
    this.#batches.set(key, Object.assign(batch, { repository }));
    batch.claims.set(prunable.claim.uid ?? '', prunable);
    this.#plan(key, batch, turn);
  }

  /** Nothing of the claim is pruned until it is added again. */
  forget({ uid = '' }: BoundClaim): void {
    for (const { claims } of this.#batches.values()) claims.delete(uid);
  }

  #plan(key: string, batch: Batch, turn: string): void {
    if (batch.isPlanned) return;
    batch.isPlanned = true;
    void this.#turns.run(turn, async () => {
      batch.isPlanned = false;
      const claims = [...batch.claims.values()].filter(({ signal }) => !signal.aborted);
      try {
        if (claims.length > 0) await measure('prune', () => this.#prune(key, batch, claims));
        for (const [uid, one] of batch.claims)
          if (claims.includes(one) || one.signal.aborted) batch.claims.delete(uid);
        batch.failures = 0;
      } catch (error) {
        const type = isProblem(error, 'busy') ? 'Normal' : 'Warning';
        for (const one of claims)
          await this.#tell(one, type, 'PruneFailed', `pruning is tried again later: ${messageOf(error)}`);
        setTimeout(
          () => this.#plan(key, batch, turn),
          backoffMs(++batch.failures, RETRY.firstMs, RETRY.maxMs),
        ).unref();
      }
    });
  }

  async #prune(key: string, batch: Batch, claims: Prunable[]): Promise<void> {
    const { repository } = batch;
    const context = { ...this.#services, progress: unattended };
    const all = (await backupsIn(context, repository, { isForMover: true })) ?? [];
    const found = claims
      .map((one) => ({ one, surplus: surplusBeside(all, one.newestId, one) }))
      .filter(({ surplus }) => surplus.length > 0);
    const ids = found.flatMap(({ surplus }) => surplus.map(({ id }) => id)).slice(0, MAX_AT_ONCE);
    if (ids.length === 0 && !batch.isUnfinished) return;
    batch.isUnfinished = true;
    const order = { task: 'prune', repository: repository.secret, ids } as const;
    const revision = createHash('sha256').update(ids.join()).digest('hex');
    const { isAppendOnly } = await runErrand(context, { key, revision, order }, (result) =>
      Promise.resolve(result),
    );
    batch.isUnfinished = false;
    for (const { one, surplus } of found)
      await (isAppendOnly
        ? this.#tell(
            one,
            'Normal',
            'PruningLeftToOwner',
            `the server of ${repository.label} lets no backup be deleted, so its owner must prune it`,
          )
        : this.#tell(one, 'Normal', 'BackupsPruned', describePruned(surplus)));
  }

  #tell({ claim }: Prunable, type: 'Normal' | 'Warning', reason: string, message: string): Promise<void> {
    return this.#services.events.record(
      { kind: 'PersistentVolumeClaim', metadata: claim },
      type,
      reason,
      message,
    );
  }
}

function describePruned(newestFirst: Backup[]): string {
  const names = newestFirst.slice(0, 10).map((one) => `${shortId(one)} of ${one.time}`);
  return `pruned ${newestFirst.length} that the policy does not keep: ${names.join(', ')}${newestFirst.length > names.length ? ' and older ones' : ''}`;
}
