// A volume keeps its identity through every PV, claim and folder that it has.
import { formatReference, type Reference } from '../../base/reference.ts';
import type { VolumeRecord } from './record.ts';

/** The PV that it was made for, and when: a CSI caller may use a name again. */
export function identityOf(record: VolumeRecord): string {
  return `${pvNamesOf(record)[0]} ${record.createdAt}`;
}

export function isSameVolume(a: VolumeRecord, b: VolumeRecord): boolean {
  return identityOf(a) === identityOf(b);
}

/** Oldest first. */
export function pvNamesOf({
  pvName,
  formerPvNames = [],
}: Pick<VolumeRecord, 'pvName' | 'formerPvNames'>): string[] {
  return [...formerPvNames, pvName];
}

export function hasClaim({ claim }: VolumeRecord, wanted: Reference | undefined): boolean {
  return Boolean(claim && wanted && formatReference(claim) === formatReference(wanted));
}

/** Of volumes that had one claim's name, the one that had it last. */
export function lastClaimed<T extends { record: VolumeRecord }>(volumes: T[]): T | undefined {
  const timeOf = ({ record }: T): string => record.claimedAt ?? record.createdAt;
  return volumes.toSorted((a, b) => timeOf(a).localeCompare(timeOf(b))).at(-1);
}

/** What the volume started with, as the end of a sentence. */
export function describeOrigin(record: VolumeRecord): string {
  const { clonedFrom, fromSnapshot, fromBackup, importedFrom, madeFrom } = record;
  const named = madeFrom ? `, which the claim named as ${madeFrom}` : '';
  if (fromBackup) return `from the backup ${fromBackup}`;
  if (fromSnapshot) return `from the snapshot ${fromSnapshot} of the volume ${clonedFrom}${named}`;
  if (clonedFrom) return `as a clone of the volume ${clonedFrom}${named}`;
  return importedFrom ? `from the image ${importedFrom}` : 'empty';
}
