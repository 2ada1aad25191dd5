// Every volume that a source tells of, whether it is live, archived, in the trash, or left only in its snapshots.
import { Problem } from '../base/errors.ts';
import { formatReference } from '../base/reference.ts';
import { quote } from '../base/text.ts';
import { faultInName, joinPath, lineage, splitPath } from '../share/path.ts';
import type { Share } from '../share/share.ts';
import { identityOf, isSameVolume, lastClaimed, pvNamesOf } from './format/identity.ts';
import { readRecord, recordPath, type VolumeRecord } from './format/record.ts';
import { scanShare, volumeAt, volumesAround, type KnownVolume, type ScanOptions } from './scan.ts';
import { oldestFirst } from './snapshots/store.ts';
import { describeEntry, listTrash } from './trash/entries.ts';

export async function readCatalogue(share: Share, options: ScanOptions): Promise<KnownVolume[]> {
  const { found, snapshots } = await scanShare(share, options);
  const trash = await listTrash(share, ({ message }) => options.warn(message));
  const volumes = [
    ...found,
    ...trash
      .filter(({ isWhole }) => isWhole)
      .map((trashed) => ({ ...volumeAt(share, trashed.record.subDir, trashed.record, 'trashed'), trashed })),
  ];
  const keyOf = (path: string, record: VolumeRecord): string =>
    `${splitPath(path).parent.toLowerCase()}/${identityOf(record)}`;
  const byKey = new Map<string, KnownVolume>();
  for (const volume of volumes) {
    const { path, record } = volume;
    // A copy of a volume's folder does not get its snapshots.
    if (!byKey.has(keyOf(path, record)) || path === record.subDir) byKey.set(keyOf(path, record), volume);
  }
  for (const snapshot of oldestFirst(snapshots)) {
    const { volume: record } = snapshot.record;
    const path = joinPath(snapshot.parent, splitPath(record.subDir).name);
    let volume = byKey.get(keyOf(path, record));
    if (!volume) {
      volume = { ...volumeAt(share, path, record, 'gone'), enclosing: volumesAround(path, found) };
      byKey.set(keyOf(path, record), volume);
      volumes.push(volume);
    }
    volume.snapshots.push(snapshot);
    if (volume.state === 'gone') volume.record = record;
  }
  return volumes;
}

/** Whether it has a folder that a PV could name. */
export function isInPlace({ state }: KnownVolume): boolean {
  return state === 'live' || state === 'archived';
}

/** Whether pods of another namespace could have written its record. */
export function isPlantable({ record, enclosing }: Pick<KnownVolume, 'record' | 'enclosing'>): boolean {
  return enclosing.some(({ claim }) => claim?.namespace !== record.claim?.namespace);
}

/** What a user may call a volume: its folder, any PV that it has had, or namespace/claim. */
export function namesOf({ path, record }: Pick<KnownVolume, 'path' | 'record'>): string[] {
  return [path, ...pvNamesOf(record), ...(record.claim ? [formatReference(record.claim)] : [])];
}

/** The one volume that a name means: the live one, or else the one that had the name last. */
export function volumeCalled(volumes: KnownVolume[], name: string): KnownVolume {
  const named = volumes.filter((volume) => namesOf(volume).includes(name));
  const live = named.filter(({ state }) => state === 'live');
  const inFolder = named.find((volume) => volume.path === name && isInPlace(volume));
  // A folder tells a volume from its copies. But namespace/claim can be one volume's folder and another's claim.
  const rivals = inFolder
    ? live.filter(({ record }) => !isSameVolume(record, inFolder.record))
    : live.slice(1);
  if (rivals.length > 0)
    throw ambiguous(
      name,
      inFolder ? [inFolder, ...rivals].map(({ record }) => record.pvName) : live.map(({ path }) => path),
    );
  const volume = inFolder ?? live[0] ?? lastClaimed(named);
  if (volume) return volume;
  throw new Problem('missing', `no volume is or was called ${quote(name)}: \`loopnas ls\` lists them`);
}

/** The same for a command that needs the volume's folder. Given that folder, it need not search the source. */
export async function findByName(share: Share, name: string, options: ScanOptions): Promise<KnownVolume> {
  const isFolder = name.split('/').every((part) => part && !faultInName(part) && !part.includes('\\'));
  const record =
    isFolder && (await share.stat(name))?.isDirectory() && (await readRecord(share, recordPath(name)));
  // A name of the form namespace/claim may also be another volume's claim.
  if (record && lineage(name).length !== 2) return volumeAt(share, name, record, 'live');
  const volume = volumeCalled(await readCatalogue(share, options), name);
  if (!volume.trashed) return volume;
  throw new Problem('missing', `${name} has been deleted, and ${describeEntry(share, volume.trashed)}`);
}

export function ambiguous(name: string, candidates: string[]): Problem {
  return new Problem('invalid', `several volumes are called ${name}: name one of ${candidates.join(', ')}`);
}
