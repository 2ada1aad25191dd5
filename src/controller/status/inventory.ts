import { unattended } from '../../base/time.ts';
import { formatReference } from '../../base/reference.ts';
import { lineage } from '../../share/path.ts';
import type { Share } from '../../share/share.ts';
import { pathIdentity } from '../../share/source.ts';
import type { Moment } from '../../status/model.ts';
import { readCatalogue } from '../../volume/catalogue.ts';
import type { KnownVolume } from '../../volume/scan.ts';
import { usedBytesOf } from '../../volume/trash/entries.ts';

/** A volume as its share has it. */
export interface StoredVolume extends Pick<KnownVolume, 'state' | 'path'> {
  id: string;
  pvName: string;
  claim: string | null;
  /** Null for a directory. */
  usedBytes: number | null;
  /** Oldest first. */
  snapshots: Moment[];
}

export interface Inventory {
  /** When the reading began. */
  readAtMs: number;
  volumes: StoredVolume[];
  /** False if something could not be read, and was passed over. */
  isWhole: boolean;
}

/** It goes no deeper than volumes are known to lie, since a source may hold a whole library. */
export async function takeInventory(share: Share, maxDepth: number): Promise<Inventory> {
  const inventory: Inventory = { readAtMs: Date.now(), volumes: [], isWhole: true };
  const warn = (): void => void (inventory.isWhole = false);
  for (const volume of await readCatalogue(share, {
    progress: unattended,
    warn,
    withSnapshots: true,
    maxDepth,
  })) {
    const { state, path, source, subDir, record, snapshots } = volume;
    // Its snapshots were in sight, but its folder lies deeper than was looked.
    if (state === 'gone' && lineage(path).length > maxDepth) continue;
    inventory.volumes.push({
      ...{ state, path, id: pathIdentity(source, subDir), pvName: record.pvName },
      claim: record.claim ? formatReference(record.claim) : null,
      usedBytes: record.volumeType === 'image' ? await measure(share, volume) : null,
      snapshots: snapshots
        .filter(({ isWhole }) => isWhole)
        .map(({ name, record, usedBytes }) => ({
          name,
          time: record.createdAt,
          origin: record.origin,
          bytes: usedBytes,
        })),
    });
  }
  return inventory;
}

async function measure(share: Share, { trashed, images: [image] }: KnownVolume): Promise<number> {
  if (trashed) return usedBytesOf(share, trashed);
  return image ? share.allocatedBytes(image) : 0;
}
