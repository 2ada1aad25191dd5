import { messageOf } from '../../base/errors.ts';
import { log } from '../../base/log.ts';
import { MiB } from '../../base/quantity.ts';
import { backoffMs } from '../../base/time.ts';
import type { ShareAccess } from '../../share/access.ts';
import { pathIdentity, type Source } from '../../share/source.ts';
import { requireStorage } from '../../share/storage-presence.ts';
import type { MountedShare, Store } from '../../share/store.ts';
import { headroomBytes } from '../format/size.ts';
import { eraseExpired, eraseOldest, type OnErased } from './erase.ts';

/** Reads the login anew, since a password may change while a volume is in the trash. */
export type AccessReader = () => Promise<ShareAccess>;

interface Watched {
  readAccess: AccessReader;
  /** The login that last worked. */
  access?: ShareAccess;
  /** Infinity while its trash is known to be empty. */
  dueMs: number;
  failures: number;
  /** Set once its trash is known to hold something. */
  hasTrash?: boolean;
  isBusy?: boolean;
}

const ROUND_MS = 2000;
/** After so many failures, a source with no known trash is left alone: an unused class must not keep its NAS awake. */
const BLIND_ATTEMPTS = 12;
const WAIT_MS = { least: 5000, afterErasing: 15_000, most: 3_600_000 };
/** The next look comes before writers of this speed could use up the spare space. So a NAS with much of it may sleep. */
const FASTEST_BYTES_PER_MS = (500 * MiB) / 1000;

/** Empties the trash of each source that it has been told of: on time, and early if the share gets short of space. */
export class TrashKeeper {
  readonly #store: Store;
  readonly #onErased: OnErased;
  readonly #sources = new Map<string, Watched>();

  constructor(store: Store, onErased: OnErased) {
    this.#store = store;
    this.#onErased = onErased;
  }

  /** A source that is known already is looked at again only if its trash `hasGrown`. */
  watch(source: Source, login: Pick<Watched, 'readAccess' | 'access'>, { hasGrown = false } = {}): void {
    const key = pathIdentity(source);
    const watched = this.#sources.get(key) ?? { ...login, dueMs: 0, failures: 0 };
    this.#sources.set(key, hasGrown ? Object.assign(watched, login, { dueMs: 0, hasTrash: true }) : watched);
  }

  /** Works for as long as the process runs, whenever `isActive`. */
  start(isActive: () => boolean = () => true): void {
    setInterval(() => isActive() && void this.round(), ROUND_MS).unref();
  }

  /** Looks at each source that is due. None waits for another. */
  async round(): Promise<void> {
    const due = [...this.#sources].filter(([, { dueMs, isBusy }]) => !isBusy && dueMs <= Date.now());
    await Promise.all(due.map(([key, watched]) => this.#attempt(key, watched)));
  }

  async #attempt(key: string, watched: Watched): Promise<void> {
    Object.assign(watched, { isBusy: true, dueMs: Infinity });
    let waitMs: number;
    try {
      watched.access ??= await watched.readAccess();
      waitMs = await this.#store.use(watched.access, (mounted) => this.#tidy(mounted));
      Object.assign(watched, { failures: 0, hasTrash: waitMs !== Infinity });
    } catch (error) {
      log[watched.hasTrash ? 'warn' : 'debug'](
        `could not look after the trash of ${key}: ${messageOf(error)}`,
      );
      watched.access = undefined;
      const givesUp = ++watched.failures >= BLIND_ATTEMPTS && !watched.hasTrash;
      waitMs = givesUp ? Infinity : backoffMs(watched.failures, WAIT_MS.afterErasing, WAIT_MS.most);
    }
    Object.assign(watched, { isBusy: false, dueMs: Math.min(watched.dueMs, Date.now() + waitMs) });
  }

  /** Returns how long the source can be left alone. */
  async #tidy({ share, space }: MountedShare): Promise<number> {
    const { nextMs, count } = await eraseExpired(share, this.#onErased);
    // A NAS that has not mounted its disks shows an empty trash too.
    if (nextMs === Infinity) return requireStorage(share).then(() => Infinity);
    const spareBytes = space.freeBytes - headroomBytes(space);
    // If entries have just expired, the server may not have counted their space yet.
    if (spareBytes < 0 && count === 0)
      await eraseOldest(share, { bytes: -spareBytes, orNone: false }, this.#onErased);
    const untilShortMs =
      spareBytes < 0 ? WAIT_MS.afterErasing : Math.max(WAIT_MS.least, spareBytes / FASTEST_BYTES_PER_MS);
    return Math.min(nextMs - Date.now(), untilShortMs, WAIT_MS.most);
  }
}
