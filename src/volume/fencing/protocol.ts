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
  type HoldMode,
  type Marker,
} from '../format/layout.ts';

/** A volume's folder, as the protocol needs it. */
export interface Site<H extends ImageHandle> {
  readonly label: string;
  readonly locking: Pick<Locking, 'blocksReads' | 'grantsLeases'>;
  list(): Promise<string[]>;
  create(name: string): Promise<void>;
  remove(name: string): Promise<void>;
  rename(from: string, to: string): Promise<void>;
  open(name: string, mode: HoldMode): Promise<H>;
  pause(ms: number): Promise<void>;
  nowMs(): number;
}

export interface ImageHandle {
  tryLock(mode: HoldMode): Promise<boolean>;
  canRead(): Promise<boolean>;
  isSoleOpener(): Promise<boolean>;
  close(): Promise<void>;
}

export type Holder = Omit<Marker, 'generation'>;

/** The locked image. Its marker must stay until every use of `handle` has ended. */
export interface Hold<H> {
  handle: H;
  marker: Marker;
  /** The holders that this one shut out. */
  fenced: Marker[];
}

export interface Patience {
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
export const SETTLE_MS = 10_000;

interface Scene {
  generation: number;
  /** The markers that conflict with the holder's mode. */
  rivals: Marker[];
}

/** Locks the image, or fails with a `busy` problem that names who has it. */
export async function acquire<H extends ImageHandle>(
  site: Site<H>,
  holder: Holder,
  patience: Patience,
  progress: Progress,
): Promise<Hold<H>> {
  const scene = await awaitTurn(site, holder, patience, progress);
  if (scene.rivals.length === 0 || holder.mode === 'write') return claim(site, holder, scene);
  // Only a writer can shut out a writer, so a reader is one for a moment.
  const takeover = await claim(site, { ...holder, mode: 'write' }, scene);
  await release(site, takeover);
  return { ...(await acquire(site, holder, patience, progress)), fenced: takeover.fenced };
}

export async function release<H extends ImageHandle>(site: Site<H>, hold: Hold<H>): Promise<void> {
  await hold.handle.close();
  await site.remove(markerName(hold.marker));
}

/** Returns once there is no rival, or the rivals have held no lock for the whole grace period. */
async function awaitTurn<H extends ImageHandle>(
  site: Site<H>,
  holder: Holder,
  { graceMs, lingerMs }: Patience,
  progress: Progress,
): Promise<Scene> {
  const startedMs = site.nowMs();
  let quiet: { scene: Scene; sinceMs: number } | undefined;
  for (;;) {
    progress.signal.throwIfAborted();
    const pollStartedMs = site.nowMs();
    const scene = await look(site, holder);
    if (scene.rivals.length === 0) return scene;

    if (await isLocked(site, scene)) {
      if (site.nowMs() - startedMs >= lingerMs) throw inUse(site, scene.rivals);
      progress.note(`waiting for ${nameHolders(scene.rivals)} to release the volume`);
      quiet = undefined;
    } else {
      progress.note(`waiting to see whether ${nameHolders(scene.rivals)} is gone`);
      const wasSlow = site.nowMs() - pollStartedMs > SLOW_POLL_MS;
      if (!quiet || wasSlow || !isNothingNew(quiet.scene, scene)) quiet = { scene, sinceMs: site.nowMs() };
      if (site.nowMs() - quiet.sinceMs >= graceMs) return scene;
    }
    await site.pause(POLL_MS);
  }
}

/** Announces the holder, shuts out any rivals by renaming the image, and locks it. */
function claim<H extends ImageHandle>(site: Site<H>, holder: Holder, scene: Scene): Promise<Hold<H>> {
  const isTakeover = scene.rivals.length > 0;
  const marker = { ...holder, generation: scene.generation + (isTakeover ? 1 : 0) };
  const image = imageName(marker.generation);
  return withUndo(async (onFailure) => {
    onFailure(() => site.remove(markerName(marker)));
    await site.create(markerName(marker));
    // Of two holders that announce themselves at once, at least one sees the other here.
    const announced = await look(site, holder);
    if (!isNothingNew(scene, announced)) throw inUse(site, announced.rivals);

    if (isTakeover) {
      await site.rename(imageName(scene.generation), image).catch(lostRace(site));
      if (!site.locking.grantsLeases) await site.pause(SETTLE_MS);
    }
    const handle = await site.open(image, holder.mode).catch(lostRace(site));
    onFailure(() => handle.close());
    // The rename stops new handles by the old name. This rules out one that was opened just before.
    if (isTakeover && site.locking.grantsLeases && !(await handle.isSoleOpener()))
      throw inUse(site, scene.rivals);
    if (!(await handle.tryLock(holder.mode))) throw inUse(site, scene.rivals);

    const locked = await look(site, holder);
    if (locked.generation !== marker.generation) throw inUse(site, locked.rivals);
    for (const rival of scene.rivals) await site.remove(markerName(rival));
    return { handle, marker, fenced: scene.rivals };
  });
}

async function look<H extends ImageHandle>(site: Site<H>, holder: Holder): Promise<Scene> {
  const found = survey(await site.list());
  const others = found.markers.filter(({ holderId }) => holderId !== holder.holderId);
  // Readers get along, until a writer is among them: then it takes a takeover, which concerns them all.
  const rivals = [holder, ...others].some(({ mode }) => mode === 'write') ? others : [];
  return { generation: currentGeneration(found, site.label), rivals };
}

/**
 * Looks by reading where that shows the lock. Trying the lock could collide with a living holder's
 * kernel as it locks again after a reconnect, and the kernel would go on without it.
 */
async function isLocked<H extends ImageHandle>(
  site: Site<H>,
  { generation, rivals }: Scene,
): Promise<boolean> {
  const handle = await site.open(imageName(generation), 'read').catch(lostRace(site));
  try {
    const { blocksReads, grantsLeases } = site.locking;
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

function isNothingNew(before: Scene, after: Scene): boolean {
  const known = new Set(before.rivals.map(markerName));
  return (
    before.generation === after.generation && after.rivals.every((rival) => known.has(markerName(rival)))
  );
}

function lostRace(site: { label: string }): (error: unknown) => never {
  return (error) => {
    throw hasCode(error, 'ENOENT', 'EEXIST') ? inUse(site, []) : error;
  };
}

function inUse(site: { label: string }, rivals: Marker[]): Problem {
  const purpose = rivals.length > 0 && rivals.every(({ mode }) => mode === 'read') ? ' for reading' : '';
  return new Problem(
    'busy',
    `${site.label} is in use${purpose} by ${nameHolders(rivals)}: this goes on by itself once it is released`,
  );
}

function nameHolders(markers: Marker[]): string {
  return (
    [...new Set(markers.map(({ holderName }) => holderName))].join(' and ') || 'another client of the server'
  );
}
