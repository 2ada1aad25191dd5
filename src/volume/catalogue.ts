// Every volume that a source tells of, whether it is live, archived, in the trash, or left only in its snapshots.
import { Problem } from '../base/errors.ts';
import { formatReference } from '../base/reference.ts';
import { quote } from '../base/text.ts';
import { faultInName, isWithin, joinPath, lineage, splitPath } from '../share/path.ts';
import type { Share } from '../share/share.ts';
import { identityOf, isSameVolume, lastClaimed, pvNamesOf } from './format/identity.ts';
import { readRecord, recordPath, type VolumeRecord } from './format/record.ts';
import { scanShare, type ScanOptions } from './scan.ts';
import type { Snapshot } from './snapshots/store.ts';
import { describeEntry, listTrash, type TrashEntry } from './trash/entries.ts';

export interface KnownVolume {
  record: VolumeRecord;
  /** Its folder below the source, or the one that it had. */
  path: string;
  state: 'live' | 'archived' | 'trashed' | 'gone';
  trashed?: TrashEntry;
  /** Oldest first. */
  snapshots: Snapshot[];
  /** The directory volumes whose pods could have written its record. */
  enclosing: VolumeRecord[];
}

export async function readCatalogue(
  share: Share,
  { withSnapshots, ...options }: Omit<ScanOptions, 'onSnapshot'> & { withSnapshots?: boolean },
): Promise<KnownVolume[]> {
  const snapshots: Snapshot[] = [];
  const onSnapshot = withSnapshots ? (snapshot: Snapshot): unknown => snapshots.push(snapshot) : undefined;
  const found = await scanShare(share, { ...options, onSnapshot });
  const trash = await listTrash(share, ({ message }) => options.warn(message));
  const volumes = [
    ...found.map(({ record, path, isArchived, enclosing }): KnownVolume => {
      return { record, path, state: isArchived ? 'archived' : 'live', snapshots: [], enclosing };
    }),
    ...trash.filter(({ isWhole }) => isWhole).map(inTrash),
  ];

  const keyOf = (parent: string, record: VolumeRecord): string =>
    `${parent.toLowerCase()}/${identityOf(record)}`;
  const byKey = new Map(
    volumes.map((volume) => [keyOf(splitPath(volume.path).parent, volume.record), volume]),
  );
  for (const snapshot of snapshots.sort((a, b) => a.record.createdAt.localeCompare(b.record.createdAt))) {
    const { volume: record } = snapshot.record;
    const key = keyOf(snapshot.parent, record);
    const path = joinPath(snapshot.parent, splitPath(record.subDir).name);
    const enclosing = found
      .filter((one) => one.images.length === 0 && isWithin(path, one.path))
      .map((one) => one.record);
    const volume = byKey.get(key) ?? { record, path, state: 'gone', snapshots: [], enclosing };
    if (!byKey.has(key)) volumes.push(volume);
    byKey.set(key, volume);
    volume.snapshots.push(snapshot);
    if (volume.state === 'gone') volume.record = record;
  }
  return volumes;
}

export function inTrash(entry: TrashEntry): KnownVolume {
  const { record } = entry;
  return { record, path: record.subDir, state: 'trashed', trashed: entry, snapshots: [], enclosing: [] };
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
  const inFolder = named.find(
    ({ path, state }) => path === name && (state === 'live' || state === 'archived'),
  );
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
  if (record && lineage(name).length !== 2)
    return { record, path: name, state: 'live', snapshots: [], enclosing: [] };
  const volume = volumeCalled(await readCatalogue(share, options), name);
  if (!volume.trashed) return volume;
  throw new Problem('missing', `${name} has been deleted, and ${describeEntry(share, volume.trashed)}`);
}

export function ambiguous(name: string, candidates: string[]): Problem {
  return new Problem('invalid', `several volumes are called ${name}: name one of ${candidates.join(', ')}`);
}
