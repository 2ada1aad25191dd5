// The end of what is in the trash: at its time, on request, or early when the share needs the space.
import { isProblem } from '../../base/errors.ts';
import { formatReference } from '../../base/reference.ts';
import { joinPath, RESERVED_PREFIX, splitPath } from '../../share/path.ts';
import { discardTree } from '../../share/remove-tree.ts';
import type { Share } from '../../share/share.ts';
import { listTrash, removeEntry, usedBytesOf, type TrashEntry } from './entries.ts';

export interface Erasure {
  entry: TrashEntry;
  /** It went before its time, to make room. */
  isEarly: boolean;
  /** What was left on the share and why, if anything. */
  kept: string | undefined;
}
export type OnErased = (share: Share, erasure: Erasure) => void;

/** An entry is written before its data moves, and is given this long for that. */
const ARRIVAL_MS = 3_600_000;

/** Returns what was left on the share and why, if anything. */
export async function erase(share: Share, entry: TrashEntry): Promise<string | undefined> {
  const kept = await discardTree(share, entry.folder, scrapOf(entry), { mayHaveLinks: true });
  await removeEntry(share, entry);
  return kept;
}

/** Erases what has had its time, and what a kill left half erased. Returns when to come back, which is Infinity for an empty trash. */
export async function eraseExpired(
  share: Share,
  onErased: OnErased,
): Promise<{ nextMs: number; count: number }> {
  const result = { nextMs: Infinity, count: 0 };
  for (const entry of await listTrash(share)) {
    const dueMs = Date.parse(entry.expiresAt) + (entry.isWhole ? 0 : ARRIVAL_MS);
    if (dueMs > Date.now() && (entry.isWhole || !(await share.stat(scrapOf(entry))))) {
      result.nextMs = Math.min(result.nextMs, dueMs);
      continue;
    }
    // One entry that cannot be erased must not keep the others.
    const kept = await erase(share, entry).catch((error: unknown) => {
      if (!isProblem(error, 'denied', 'busy')) throw error;
      result.nextMs = Math.min(result.nextMs, Date.now() + ARRIVAL_MS);
      return error.message;
    });
    if (entry.isWhole || kept) onErased(share, { entry, isEarly: false, kept });
    if (entry.isWhole) result.count++;
  }
  return result;
}

/**
 * Erases the oldest entries until they add up to `bytes`. It goes by their sizes, since a server may take a
 * while to report the space as free. With `orNone` it erases nothing if all of them would not be enough.
 */
export async function eraseOldest(
  share: Share,
  { bytes, orNone }: { bytes: number; orNone: boolean },
  onErased: OnErased,
): Promise<boolean> {
  const chosen: TrashEntry[] = [];
  let freedBytes = 0;
  for (const entry of await listTrash(share)) {
    if (!entry.isWhole || freedBytes >= bytes) continue;
    chosen.push(entry);
    freedBytes += await usedBytesOf(share, entry);
  }
  if (orNone && freedBytes < bytes) return false;
  for (const entry of chosen) onErased(share, { entry, isEarly: true, kept: await erase(share, entry) });
  return chosen.length > 0;
}

export function describeErasure(share: Share, { entry, isEarly, kept }: Erasure): string {
  const { record, deletedAt, expiresAt } = entry;
  const volume = `${record.pvName}${record.claim ? ` of the claim ${formatReference(record.claim)}` : ''}`;
  const cause = isEarly
    ? `the share is short of space, so it could not stay until ${expiresAt}`
    : 'its time is over';
  return `erased ${volume}, deleted at ${deletedAt}, from the trash of ${share.describe()}: ${cause}${kept ? `. But ${kept}` : ''}`;
}

function scrapOf({ id, folder }: TrashEntry): string {
  return joinPath(splitPath(folder).parent, `${RESERVED_PREFIX}-deleted-${id}`);
}
