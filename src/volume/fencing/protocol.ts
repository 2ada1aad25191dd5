// Who may open an image. docs/safety.md gives the reasoning; test/unit/volume/fencing runs this file
// against a model of the server and the kernel.
import { hasCode, Problem } from '../../base/errors.ts';
import type { Progress } from '../../base/time.ts';
import { withUndo } from '../../base/undo.ts';
import type { Locking } from '../../share/locking.ts';
import {
  currentGeneration,
  imageName,
  markerName,
  survey,
  type LockMode,
  type Marker,
} from '../format/layout.ts';

/** A volume's folder, as the protocol needs it. */
export interface VolumeFolder<H extends ImageHandle> {
  readonly label: string;
  readonly locking: Pick<Locking, 'blocksReads' | 'grantsLeases'>;
  list(): Promise<string[]>;
  create(name: string): Promise<void>;
  remove(name: string): Promise<void>;
  rename(from: string, to: string): Promise<void>;
  open(name: string, mode: LockMode): Promise<H>;
  pause(ms: number): Promise<void>;
  nowMs(): number;
}

export interface ImageHandle {
  tryLock(mode: LockMode): Promise<boolean>;
  canRead(): Promise<boolean>;
  isSoleOpener(): Promise<boolean>;
  close(): Promise<void>;
}

export type Holder = Omit<Marker, 'generation'>;

/** The locked image. Its marker must stay until every use of `handle` has ended. */
export interface Acquired<H> {
  handle: H;
  marker: Marker;
  /** The holders that this one shut out. */
  fenced: Marker[];
}

export interface WaitTimes {
  /** How long a lock must stay free before its holder counts as gone. It spares the living; safety does not rest on it. */
  graceMs: number;
  /** How long to wait for a living holder to leave. */
  lingerMs: number;
}

export const DEFAULT_GRACE_MS = 15_000;
const POLL_MS = 1000;
// A look that took longer has met an outage, from which the holder needs time to recover too.
const SLOW_POLL_MS = 4000;
/** Without leases: how long a kernel that reopened the image just before the rename gets to lock it again. */
export const RELOCK_MS = 10_000;

interface Listing {
  generation: number;
  /** The markers that conflict with the holder's mode. */
  rivals: Marker[];
}

/** Locks the image, or fails with a `busy` problem that names who has it. */
export async function acquire<H extends ImageHandle>(
  folder: VolumeFolder<H>,
  holder: Holder,
  waitTimes: WaitTimes,
  progress: Progress,
): Promise<Acquired<H>> {
  const listing = await awaitTurn(folder, holder, waitTimes, progress);
  if (listing.rivals.length === 0 || holder.mode === 'write') return markAndLock(folder, holder, listing);
  // Only a writer can shut out a writer, so a reader is one for a moment.
  const takeover = await markAndLock(folder, { ...holder, mode: 'write' }, listing);
  await release(folder, takeover);
  return { ...(await acquire(folder, holder, waitTimes, progress)), fenced: takeover.fenced };
}

export async function release<H extends ImageHandle>(
  folder: VolumeFolder<H>,
  acquired: Acquired<H>,
): Promise<void> {
  await acquired.handle.close();
  await folder.remove(markerName(acquired.marker));
}

/** Returns once there is no rival, or the rivals have held no lock for the whole grace period. */
async function awaitTurn<H extends ImageHandle>(
  folder: VolumeFolder<H>,
  holder: Holder,
  { graceMs, lingerMs }: WaitTimes,
  progress: Progress,
): Promise<Listing> {
  const startedMs = folder.nowMs();
  let quiet: { listing: Listing; sinceMs: number } | undefined;
  for (;;) {
    progress.signal.throwIfAborted();
    const pollStartedMs = folder.nowMs();
    const listing = await look(folder, holder);
    if (listing.rivals.length === 0) return listing;

    if (await isLocked(folder, listing)) {
      if (folder.nowMs() - startedMs >= lingerMs) throw inUse(folder, listing.rivals);
      progress.report(`waiting for ${nameHolders(listing.rivals)} to release the volume`);
      quiet = undefined;
    } else {
      progress.report(`waiting to see whether ${nameHolders(listing.rivals)} is gone`);
      const wasSlow = folder.nowMs() - pollStartedMs > SLOW_POLL_MS;
      if (!quiet || wasSlow || !isNothingNew(quiet.listing, listing))
        quiet = { listing, sinceMs: folder.nowMs() };
      if (folder.nowMs() - quiet.sinceMs >= graceMs) return listing;
    }
    await folder.pause(POLL_MS);
  }
}

/** Announces the holder, shuts out any rivals by renaming the image, and locks it. */
function markAndLock<H extends ImageHandle>(
  folder: VolumeFolder<H>,
  holder: Holder,
  listing: Listing,
): Promise<Acquired<H>> {
  const isTakeover = listing.rivals.length > 0;
  const marker = { ...holder, generation: listing.generation + (isTakeover ? 1 : 0) };
  const image = imageName(marker.generation);
  return withUndo(async (onFailure) => {
    onFailure(() => folder.remove(markerName(marker)));
    await folder.create(markerName(marker));
    // Of two holders that announce themselves at once, at least one sees the other here.
    const announced = await look(folder, holder);
    if (!isNothingNew(listing, announced)) throw inUse(folder, announced.rivals);

    if (isTakeover) {
      if (await isOpenElsewhere(folder, listing)) throw inUse(folder, listing.rivals);
      await folder.rename(imageName(listing.generation), image).catch(lostRace(folder));
      if (!folder.locking.grantsLeases) await folder.pause(RELOCK_MS);
    }
    const handle = await folder.open(image, holder.mode).catch(lostRace(folder));
    onFailure(() => handle.close());
    // The rename stops new handles by the old name. This rules out one that was opened just before.
    if (isTakeover && folder.locking.grantsLeases && !(await handle.isSoleOpener()))
      throw inUse(folder, listing.rivals);
    if (!(await handle.tryLock(holder.mode))) throw inUse(folder, listing.rivals);

    const locked = await look(folder, holder);
    if (locked.generation !== marker.generation) throw inUse(folder, locked.rivals);
    for (const rival of listing.rivals) await folder.remove(markerName(rival));
    return { handle, marker, fenced: listing.rivals };
  });
}

async function look<H extends ImageHandle>(folder: VolumeFolder<H>, holder: Holder): Promise<Listing> {
  const found = survey(await folder.list());
  const others = found.markers.filter(({ holderId }) => holderId !== holder.holderId);
  // Readers get along, until a writer is among them: then it takes a takeover, which concerns them all.
  const rivals = [holder, ...others].some(({ mode }) => mode === 'write') ? others : [];
  return { generation: currentGeneration(found, folder.label), rivals };
}

/**
 * Looks by reading where that shows the lock. Trying the lock could collide with a living holder's
 * kernel as it locks again after a reconnect, and the kernel would go on without it.
 */
async function isLocked<H extends ImageHandle>(
  folder: VolumeFolder<H>,
  { generation, rivals }: Listing,
): Promise<boolean> {
  const handle = await folder.open(imageName(generation), 'read').catch(lostRace(folder));
  try {
    const { blocksReads, grantsLeases } = folder.locking;
    if (blocksReads && !(await handle.canRead())) return true;
    const modes = rivals.map(({ mode }) => mode);
    const isTryNeeded = !blocksReads || modes.includes('read');
    // Only the lease check of a takeover would notice a writer that has gone on without its lock.
    const isTrySafe = grantsLeases || !modes.includes('write');
    return isTryNeeded && isTrySafe && !(await handle.tryLock('write'));
  } finally {
    await handle.close();
  }
}

/**
 * A living holder may have no lock: its kernel reopens the image after a reconnect, and takes no notice if
 * the lock does not reach the server. A rename would not shut it out, only break its next reconnect.
 */
async function isOpenElsewhere<H extends ImageHandle>(
  folder: VolumeFolder<H>,
  { generation }: Listing,
): Promise<boolean> {
  if (!folder.locking.grantsLeases) return false;
  const handle = await folder.open(imageName(generation), 'write').catch(lostRace(folder));
  try {
    return !(await handle.isSoleOpener());
  } finally {
    await handle.close();
  }
}

function isNothingNew(before: Listing, after: Listing): boolean {
  const known = new Set(before.rivals.map(markerName));
  return (
    before.generation === after.generation && after.rivals.every((rival) => known.has(markerName(rival)))
  );
}

function lostRace(folder: { label: string }): (error: unknown) => never {
  return (error) => {
    throw hasCode(error, 'ENOENT', 'EEXIST') ? inUse(folder, []) : error;
  };
}

export class InUse extends Problem {
  readonly holders: string;

  constructor(label: string, rivals: Marker[], holders = nameHolders(rivals)) {
    const purpose = rivals.length > 0 && rivals.every(({ mode }) => mode === 'read') ? ' for reading' : '';
    super('busy', `${label} is in use${purpose} by ${holders}: this goes on by itself once it is released`);
    this.holders = holders;
  }
}

function inUse(folder: { label: string }, rivals: Marker[]): Problem {
  return new InUse(folder.label, rivals);
}

function nameHolders(markers: Marker[]): string {
  return (
    [...new Set(markers.map(({ holderName }) => holderName))].join(' and ') || 'another client of the server'
  );
}
