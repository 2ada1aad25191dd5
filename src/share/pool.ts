import { createHmac } from 'node:crypto';
import { isProblem, messageOf, Problem } from '../base/errors.ts';
import { KeyedQueue } from '../base/keyed-queue.ts';
import { log } from '../base/log.ts';
import type { ShareAccess } from './access.ts';
import { explainShareError } from './advice.ts';
import { connect } from './connect.ts';
import { DfsLink, throughLink } from './dfs.ts';
import { Flushes } from './flushes.ts';
import { CachedLockLost, checkLocking, type Locking } from './locking.ts';
import { loginIdOf } from './login-guard.ts';
import { type MountedServer, type MountLogin, type MountStore, privateStore } from './mount-store.ts';
import { queueOf, type ShareQueue } from './queue.ts';
import { Share } from './share.ts';
import { formatSource, pathIdentity, shareIdentity, type Source } from './source.ts';
import type { MountedShare, Store } from './store.ts';

const IDLE_MS = 30_000;
const LINK_MS = 60_000;

interface Entry {
  share: Share;
  locking?: Promise<Locking>;
  isTakenForGuest?: boolean;
  lastUsed: number;
}

/** Mounts each source once for each set of credentials and options, and never lends a mount to another set. */
export class SharePool implements Store {
  /** The size of each source that was ever mounted. */
  readonly lastKnownSizes = new Map<string, number>();
  /** Is told of each new mount. */
  onMounted: (() => void) | undefined;
  readonly #store: MountStore;
  readonly #entries = new Map<string, Entry>();
  readonly #users = new Map<string, number>();
  readonly #withoutOplocks = new Set<string>();
  /** The sources that were lately found to be DFS links. */
  readonly #links = new Map<string, DfsLink>();
  readonly #changes = new KeyedQueue();
  readonly #flushes = new Flushes();

  constructor(store: MountStore = privateStore()) {
    this.#store = store;
  }

  /** Runs `work` on the share once its server has answered, and turns errno codes into sentences. `work` may be run twice. */
  async use<T>(
    access: ShareAccess,
    work: (mounted: MountedShare) => Promise<T>,
    options: { create?: boolean } = {},
  ): Promise<T> {
    const key = this.keyOf(access);
    if (this.#withoutOplocks.has(key)) {
      return this.use({ ...access, parameters: [...access.parameters, ['nolease', true]] }, work, options);
    }
    const link = this.#links.get(key);
    if (link) return this.use(await throughLink(access, link), work, options);
    this.#count(key, 1);
    try {
      if (this.#store.has(key, 'shut-down')) {
        throw new Problem(
          'busy',
          `${formatSource(access.source)} has refused this login on this node: it mounts afresh once the pods that have it there are gone`,
        );
      }
      const entry = await this.#changes.run(key, () => this.#mount(key, access, options.create));
      if (!entry) return await this.use(access, work, options);
      if (this.#store.has(key, 'password-changed')) {
        // The mount no longer shows that this password is good.
        await using _proof = await connect(access);
      }
      const space = await entry.share.ping().catch((error: unknown) => {
        if (isProblem(error, 'missing')) this.#entries.delete(key);
        throw error;
      });
      // A flush takes the news of a failed write, so none may outlast the start of new work.
      await this.#flushes.underWay(key);
      this.lastKnownSizes.set(entry.share.describe(), space.totalBytes);
      const locking = (folder: string): Promise<Locking> =>
        (entry.locking ??= checkLocking(entry.share, access, folder).catch((error: unknown) => {
          entry.locking = undefined;
          throw error;
        }));
      return await work({ key, share: entry.share, access, space, locking });
    } catch (error) {
      const entry = this.#entries.get(key);
      if (!(error instanceof CachedLockLost && error.share === entry?.share))
        throw explainShareError(error, access, entry);
      this.#withoutOplocks.add(key);
      return await this.use(access, work, options);
    } finally {
      this.#count(key, -1);
    }
  }

  /** A mount that is already there, for work on a volume that its credentials opened earlier. */
  find(key: string, source: Source): Share | undefined {
    const root = this.#entries.has(key) ? undefined : this.#store.find(key);
    if (root) this.#entries.set(key, { share: new Share(source, root), lastUsed: performance.now() });
    return this.#entries.get(key)?.share;
  }

  /** A mount that this process has used. */
  known(key: string): Share | undefined {
    return this.#entries.get(key)?.share;
  }

  logins(): MountLogin[] {
    return this.#store.logins();
  }

  servers(): MountedServer[] {
    return this.#store.servers();
  }

  /**
   * From now on, unmounts each share some time after its last use. Until then it keeps each flushed,
   * since a kill unmounts them too. Not for mounts with pods on them, whose failed writes it would hide.
   */
  releaseWhenIdle(): this {
    const sweep = (): void => {
      for (const [key, { lastUsed }] of this.#entries) {
        const isIdle = !this.#users.has(key) && performance.now() - lastUsed >= IDLE_MS;
        void (isIdle ? this.release(key) : this.#flush(key));
      }
    };
    setInterval(sweep, IDLE_MS / 3).unref();
    return this;
  }

  shares(): Share[] {
    return [...this.#entries.values()].map((entry) => entry.share);
  }

  /** Unmounts, unless a call is using the mount or `isNeeded` says no. */
  async release(key: string, isNeeded = (): boolean => false): Promise<void> {
    const mustStay = (): boolean =>
      this.#users.has(key) || Boolean(this.#flushes.underWay(key)) || isNeeded();
    const unmount = async (): Promise<void> => {
      if (mustStay()) return;
      const queue = this.#queueOf(key);
      this.#entries.delete(key);
      await queue(() => this.#store.drop(key));
    };
    try {
      if (this.#changes.isBusy(key) || mustStay()) return;
      await this.#flush(key);
      await this.#changes.run(key, unmount);
    } catch (error) {
      log.warn(`could not unmount a share: ${messageOf(error)}`);
    }
  }

  async #flush(key: string): Promise<void> {
    const root = this.#store.find(key);
    if (root) await this.#flushes.run(key, root, this.#queueOf(key));
  }

  #queueOf(key: string): ShareQueue {
    const entry = this.#entries.get(key);
    return queueOf(entry ? shareIdentity(entry.share.source) : key);
  }

  /** Undefined if the source has turned out to be a link. */
  async #mount(key: string, access: ShareAccess, create = false): Promise<Entry | undefined> {
    this.find(key, access.source);
    let entry = this.#entries.get(key);
    if (!entry) {
      const mount = await connect(access, { create }).catch((error: unknown) => {
        if (!(error instanceof DfsLink)) throw error;
        this.#links.set(key, error);
        setTimeout(() => this.#links.delete(key), LINK_MS).unref();
      });
      if (!mount) return undefined;
      const { isTakenForGuest } = mount;
      const root = await this.#store.keep(key, mount, loginIdOf(access, this.#store.salt));
      entry = { share: new Share(access.source, root), isTakenForGuest, lastUsed: performance.now() };
      this.#entries.set(key, entry);
      this.onMounted?.();
      log.debug({ share: entry.share.describe() }, 'mounted share');
    }
    return entry;
  }

  #count(key: string, change: number): void {
    const users = (this.#users.get(key) ?? 0) + change;
    if (users > 0) this.#users.set(key, users);
    else this.#users.delete(key);
    const entry = this.#entries.get(key);
    if (entry) entry.lastUsed = performance.now();
  }

  keyOf({ source, target, credentials, parameters }: ShareAccess): string {
    const parts = [
      pathIdentity(source),
      credentials.domain,
      credentials.username,
      credentials.password.reveal(),
      parameters,
      ...(target ? [pathIdentity(target)] : []),
      ...(credentials.kerberos ? [credentials.kerberos] : []),
    ];
    return createHmac('sha256', this.#store.salt).update(JSON.stringify(parts)).digest('hex').slice(0, 32);
  }
}
