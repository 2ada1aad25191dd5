import { backoffMs } from '../base/time.ts';
import type { Subject } from '../kube/events.ts';
import type { Bindings, BoundClaim, ClaimWithClass } from './bindings.ts';

const ROUND_MS = 5000;
const RETRY = { firstMs: 30_000, maxMs: 1_800_000 };

/** What is known of one claim's schedule, for as long as that stays the same. */
export interface Run<Wish> {
  claim: BoundClaim;
  wish: Wish;
  /** Aborts when the schedule has changed or gone. */
  signal: AbortSignal;
  /** The first attempt finds this out, and each one moves it on. */
  dueMs?: number;
}

interface Entry<Wish> extends Run<Wish> {
  revision: string;
  cancel: AbortController;
  sinceMs: number;
  retryAtMs: number;
  failures: number;
}

/** Makes an attempt at each claim's schedule when it is new or due. One that rejects is repeated later. */
export class Timetable<Wish> {
  readonly #bindings: Bindings;
  readonly #wishOf: (bound: ClaimWithClass) => Wish | undefined;
  readonly #attempt: (run: Run<Wish>) => Promise<void>;
  readonly #entries = new Map<string, Entry<Wish>>();

  constructor(
    bindings: Bindings,
    wishOf: (bound: ClaimWithClass) => Wish | undefined,
    attempt: (run: Run<Wish>) => Promise<void>,
  ) {
    this.#bindings = bindings;
    this.#wishOf = wishOf;
    this.#attempt = attempt;
  }

  /** Works until `signal`. */
  start(isPaused: () => boolean, signal: AbortSignal): void {
    const timer = setInterval(() => this.#round(isPaused() ? [] : this.#bindings.all()), ROUND_MS);
    signal.addEventListener('abort', () => {
      clearInterval(timer);
      this.#round([]);
    });
  }

  /** Each run, with how long it has been due. */
  runs(): { run: Run<Wish>; delaySeconds: number }[] {
    return [...this.#entries.values()].map((run) => ({
      run,
      delaySeconds: Math.max(0, Date.now() - (run.dueMs ?? run.sinceMs)) / 1000,
    }));
  }

  #round(all: ClaimWithClass[]): void {
    const wanted = new Map<string, string>();
    for (const bound of all) {
      const wish = this.#wishOf(bound);
      if (!wish) continue;
      const { claim } = bound;
      const [uid, revision] = [claim.uid ?? '', JSON.stringify(wish)];
      wanted.set(uid, revision);
      const entry = this.#entries.get(uid);
      if (!entry) {
        const cancel = new AbortController();
        const fresh = {
          claim,
          wish,
          revision,
          cancel,
          signal: cancel.signal,
          sinceMs: Date.now(),
          retryAtMs: 0,
          failures: 0,
        };
        this.#entries.set(uid, fresh);
        void this.#serve(fresh);
      } else if (entry.revision === revision && Date.now() >= Math.max(entry.retryAtMs, entry.dueMs ?? 0))
        void this.#serve(entry);
    }
    for (const [uid, entry] of this.#entries) {
      if (wanted.get(uid) === entry.revision) continue;
      entry.cancel.abort();
      this.#entries.delete(uid);
    }
  }

  async #serve(entry: Entry<Wish>): Promise<void> {
    entry.retryAtMs = Infinity;
    try {
      await this.#attempt(entry);
      Object.assign(entry, { retryAtMs: 0, failures: 0 });
    } catch {
      entry.retryAtMs = Date.now() + backoffMs(++entry.failures, RETRY.firstMs, RETRY.maxMs);
    }
  }
}

export function labelOf({ namespace, name }: BoundClaim): string {
  return `${namespace}/${name}`;
}

export function subjectOf({ claim }: Pick<Run<unknown>, 'claim'>): Subject {
  return { kind: 'PersistentVolumeClaim', metadata: claim };
}
