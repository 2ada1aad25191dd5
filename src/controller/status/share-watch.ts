import { isProblem, messageOf } from '../../base/errors.ts';
import { briefly } from '../../base/time.ts';
import { readStamp } from '../../share/changes.ts';
import { MissingFolder } from '../../share/connect.ts';
import type { Space } from '../../share/share.ts';
import type { Source } from '../../share/source.ts';
import type { Store } from '../../share/store.ts';
import type { ShareStatus } from '../../status/model.ts';
import { takeInventory, type Inventory } from './inventory.ts';
import type { KnownSource } from './sources.ts';

export interface ShareView {
  state: ShareStatus['state'];
  /** Why it is not up. */
  message?: string;
  space?: Space;
  inventory?: Inventory;
  /** False if the share has changed since the inventory was begun. */
  isCurrent?: boolean;
}

/** Fails if a source's server takes no connection. */
export type Knock = (source: Source) => Promise<void>;

/** A viewer waits this long for a share, and then gets what is known. */
const WAIT_MS = 3000;
const QUICK_MS = 1500;
/** Reading a share takes at most a part of the time: a larger one if it is known to have changed. */
const REST = { changed: 3, unchanged: 20 };
const RETRY_MS = { dead: 5000, failing: 60_000 };

/**
 * What is known of one source. It is asked only while someone looks: when a viewer arrives, and after that only if it
 * has been changed or was not well. So a NAS may sleep beside an open page.
 */
export class ShareWatch {
  readonly #store: Store;
  readonly #knock: Knock;
  #view: ShareView = { state: 'unknown' };
  #asking: Promise<void> | undefined;
  #askedAtMs = -Infinity;
  #reading: Promise<void> | undefined;
  #read = { revision: '', tookMs: 0, endedAtMs: -Infinity };

  constructor(store: Store, knock: Knock) {
    this.#store = store;
    this.#knock = knock;
  }

  inventory(): Inventory | undefined {
    return this.#view.inventory;
  }

  async look(known: KnownSource, isArrival: boolean): Promise<ShareView> {
    const revision = `${known.depth} ${await readStamp(known.source)}`;
    const { tookMs, endedAtMs } = this.#read;
    const hasChanged = revision !== this.#read.revision;
    const hasRested = performance.now() - endedAtMs > tookMs * REST[hasChanged ? 'changed' : 'unchanged'];
    const isQuick = tookMs < QUICK_MS;
    const { state } = this.#view;
    const isDue =
      state === 'dead' || state === 'failing'
        ? performance.now() - this.#askedAtMs > RETRY_MS[state]
        : hasChanged && hasRested && !this.#reading;
    if (isArrival || isDue) {
      const reads = !this.#reading && (isQuick || hasRested);
      this.#asking ??= this.#ask(known, reads ? revision : undefined).finally(() => {
        [this.#asking, this.#askedAtMs] = [undefined, performance.now()];
      });
      const answer = this.#asking.then(() => (reads && isQuick ? this.#reading : undefined));
      if (isArrival) await briefly(state === 'dead' ? WAIT_MS / 10 : WAIT_MS, answer);
    }
    return { ...this.#view, isCurrent: revision === this.#read.revision };
  }

  /** With a revision it also begins to read the share, which it does not wait for. */
  async #ask({ source, depth, readAccess }: KnownSource, revision: string | undefined): Promise<void> {
    const readAtMs = Date.now();
    let read = (): Promise<Inventory | undefined> => Promise.resolve(undefined);
    try {
      await this.#knock(source);
      const access = await readAccess();
      const space = access && (await this.#store.use(access, (mounted) => Promise.resolve(mounted.space)));
      this.#view = { state: 'up', space, inventory: this.#view.inventory };
      if (access) read = () => this.#store.use(access, ({ share }) => takeInventory(share, depth));
    } catch (error) {
      // The first claim makes a source's folder.
      if (!(error instanceof MissingFolder)) return this.#fail(error);
      this.#view = { state: 'up' };
      read = () => Promise.resolve({ readAtMs, volumes: [], isWhole: true });
    }
    if (revision === undefined) return;
    const startedMs = performance.now();
    const keep = (inventory: Inventory | undefined): void => {
      this.#view = { ...this.#view, inventory };
      this.#read = { revision, tookMs: performance.now() - startedMs, endedAtMs: performance.now() };
    };
    this.#reading = read()
      .then(keep, (error: unknown) => this.#fail(error))
      .finally(() => (this.#reading = undefined));
  }

  #fail(error: unknown): void {
    const state = isProblem(error, 'unreachable', 'timeout') ? 'dead' : 'failing';
    this.#view = { ...this.#view, state, message: messageOf(error) };
  }
}
