// Snapshots lie beside their volume's folder, so that every source which reaches the one reaches the others:
//   <parent>/.loopnas-snapshots/<pv>/<name>/{disk.img,snapshot.json}
import PQueue from 'p-queue';
import * as z from 'zod';
import { Problem } from '../../base/errors.ts';
import { isObjectName } from '../../base/reference.ts';
import { quote } from '../../base/text.ts';
import { faultInName, joinPath, RESERVED_PREFIX, splitPath } from '../../share/path.ts';
import type { Share } from '../../share/share.ts';
import { markStorage, requireStorage } from '../../share/storage-presence.ts';
import { isSameVolume, pvNamesOf } from '../format/identity.ts';
import { SNAPSHOT_IMAGE } from '../format/layout.ts';
import {
  asDeleted,
  FORMAT_VERSION,
  parseVersioned,
  recordSchema,
  removeRecord,
  unlessUnreadable,
  type VolumeRecord,
} from '../format/record.ts';

export const SNAPSHOTS = `${RESERVED_PREFIX}-snapshots`;
const SNAPSHOT_RECORD = 'snapshot.json';

/** A snapshot is several round trips, and this leaves a part of the share's queue to others. */
const READ_AT_ONCE = 6;

const snapshotSchema = z.looseObject({
  formatVersion: z.literal(FORMAT_VERSION),
  /** It has every write that was acknowledged before this time. */
  createdAt: z.iso.datetime(),
  /** `manual`, `schedule`, `api` or `rollback`. */
  origin: z.string(),
  /** Without a LUKS header. */
  sizeBytes: z.number().int().nonnegative(),
  /** Equal for two snapshots of a volume only if nothing was written between them. */
  revision: z.string().optional(),
  /** Of one that a rollback keeps: the volume's image that is moved here. */
  generation: z.number().optional(),
  volume: recordSchema,
});

export type SnapshotRecord = z.infer<typeof snapshotSchema>;

/** Where the snapshots of one volume are. */
export interface SnapshotSet {
  /** The folder that holds the volume's, below the source. */
  parent: string;
  pvName: string;
}

export interface SnapshotPlace extends SnapshotSet {
  name: string;
}

export interface Snapshot extends SnapshotPlace {
  record: SnapshotRecord;
  /** False while it has a record and no image: a removal or a rollback is under way, or was interrupted. */
  isWhole: boolean;
}

export interface ListedSnapshot extends Snapshot {
  /** The space that its image takes on the server. */
  usedBytes: number;
}

export function isSnapshotName(name: string): boolean {
  return /^[a-z0-9]([a-z0-9._-]{0,61}[a-z0-9])?$/.test(name) && !faultInName(name);
}

export function parseSnapshotName(field: string, text: string): string {
  if (isSnapshotName(text)) return text;
  throw new Problem(
    'invalid',
    `${field} is ${quote(text)}: use up to 63 lower-case letters and digits, with -, _ or . between them, and no device's name such as "con"`,
  );
}

/** A name such as `scheduled-20300131-0300`. */
export function timedName(prefix: string, time: Date, precision: 'minutes' | 'seconds'): string {
  const digits = time.toISOString().replace(/\D/g, '');
  return `${prefix}-${digits.slice(0, 8)}-${digits.slice(8, precision === 'minutes' ? 12 : 14)}`;
}

/** Whether a PV's name, which may come from a record that anyone wrote, can be a folder's. */
export function canHaveSnapshots(pvName: string): boolean {
  return isObjectName(pvName) && !faultInName(pvName);
}

export function snapshotSetOf(folder: string, { pvName }: Pick<VolumeRecord, 'pvName'>): SnapshotSet {
  return { parent: splitPath(folder).parent, pvName };
}

export function folderOf({ parent, pvName, name = '' }: SnapshotSet & { name?: string }): string {
  if (canHaveSnapshots(pvName)) return joinPath(parent, SNAPSHOTS, pvName, name);
  throw new Problem('invalid', `the volume ${quote(pvName)} can have no snapshots: its name suits no folder`);
}

export function imagePathOf(place: SnapshotPlace): string {
  return `${folderOf(place)}/${SNAPSHOT_IMAGE}`;
}

export function isSnapshotOf({ record }: Snapshot, volume: VolumeRecord): boolean {
  return isSameVolume(record.volume, volume);
}

export function writeSnapshotRecord(share: Share, folder: string, record: SnapshotRecord): Promise<void> {
  return share.writeText(
    `${folder}/${SNAPSHOT_RECORD}`,
    `${JSON.stringify(record, undefined, 2)}\n`,
    'create',
  );
}

/** Call it before anyone is told of a snapshot, which a power cut could otherwise take back. */
export function settleSnapshot(share: Share, place: SnapshotPlace): Promise<void> {
  return share.settle(`${folderOf(place)}/${SNAPSHOT_RECORD}`);
}

/** Undefined if there is no record. */
export async function readSnapshot(share: Share, place: SnapshotPlace): Promise<Snapshot | undefined> {
  const { parent, pvName, name } = place;
  const names = (await share.names(folderOf(place))) ?? [];
  const record = names.includes(SNAPSHOT_RECORD) ? await readSnapshotRecord(share, place) : undefined;
  return record && { parent, pvName, name, record, isWhole: names.includes(SNAPSHOT_IMAGE) };
}

/** The same with no listing of its folder, unless a file seems to be missing: the kernel remembers that for a second. */
async function readListed(share: Share, place: SnapshotPlace): Promise<ListedSnapshot | undefined> {
  const image = await share.stat(imagePathOf(place));
  const record = image && (await readSnapshotRecord(share, place));
  const snapshot = record ? { ...place, record, isWhole: true } : await readSnapshot(share, place);
  return snapshot && { ...snapshot, usedBytes: (image?.blocks ?? 0) * 512 };
}

async function readSnapshotRecord(share: Share, place: SnapshotPlace): Promise<SnapshotRecord | undefined> {
  const path = `${folderOf(place)}/${SNAPSHOT_RECORD}`;
  const text = await share.readText(path);
  return text === undefined
    ? undefined
    : parseVersioned(snapshotSchema, 'snapshot', text, share.describe(path));
}

export async function requireSnapshot(share: Share, place: SnapshotPlace): Promise<Snapshot> {
  const snapshot = await readSnapshot(share, place);
  if (snapshot?.isWhole) return snapshot;
  throw new Problem(
    'missing',
    `there is no snapshot at ${share.describe(folderOf(place))}: \`loopnas snapshot ls\` lists them`,
  );
}

/** The volumes beside which snapshots lie in `parent`, whether they still exist or not. */
export async function listSnapshotSets(share: Share, parent: string): Promise<SnapshotSet[]> {
  return ((await share.entries(joinPath(parent, SNAPSHOTS))) ?? [])
    .filter((entry) => entry.isDirectory() && canHaveSnapshots(entry.name))
    .map(({ name }) => ({ parent, pvName: name }));
}

/** Oldest first. One whose record cannot be read is left out. */
export async function listSnapshots(
  share: Share,
  set: SnapshotSet,
  onUnreadable?: (problem: Problem) => void,
): Promise<ListedSnapshot[]> {
  const names = ((canHaveSnapshots(set.pvName) && (await share.entries(folderOf(set)))) || [])
    .filter((entry) => entry.isDirectory() && isSnapshotName(entry.name))
    .map(({ name }) => name);
  if (names.length === 0) return [];
  const snapshots = await share.withFolder(folderOf(set), async (inside) => {
    const queue = new PQueue({ concurrency: READ_AT_ONCE });
    const read = (name: string) => () => unlessUnreadable(readListed(inside, { ...set, name }), onUnreadable);
    // Also after a failure, no call may outlast the folder's descriptor.
    return queue.addAll(names.map(read)).finally(() => (queue.clear(), queue.onIdle()));
  });
  return oldestFirst(snapshots.filter((snapshot) => snapshot !== undefined));
}

export function oldestFirst<T extends Snapshot>(snapshots: T[]): T[] {
  return snapshots.toSorted((a, b) => a.record.createdAt.localeCompare(b.record.createdAt));
}

/** All of a volume's, oldest first. Each stays under the PV that the volume had when it was taken, so that its handle stays good. */
export async function listSnapshotsOf(
  share: Share,
  folder: string,
  volume: VolumeRecord,
): Promise<ListedSnapshot[]> {
  const snapshots: ListedSnapshot[] = [];
  for (const pvName of new Set(pvNamesOf(volume)))
    snapshots.push(...(await listSnapshots(share, snapshotSetOf(folder, { pvName }))));
  return oldestFirst(snapshots.filter((snapshot) => isSnapshotOf(snapshot, volume)));
}

/** Passes over one that is not whole. */
export async function findSnapshotOf(
  share: Share,
  folder: string,
  volume: VolumeRecord,
  name: string,
): Promise<Snapshot | undefined> {
  for (const pvName of pvNamesOf(volume).filter(canHaveSnapshots).reverse()) {
    const snapshot = await readSnapshot(share, { ...snapshotSetOf(folder, { pvName }), name });
    if (snapshot?.isWhole && isSnapshotOf(snapshot, volume)) return snapshot;
  }
  return undefined;
}

/** The image goes first, so that what a kill leaves is not listed as whole. */
export async function removeSnapshot(share: Share, place: SnapshotPlace): Promise<void> {
  const folder = folderOf(place);
  await share.removeFile(imagePathOf(place));
  if ((await share.names(folder))?.includes(SNAPSHOT_IMAGE))
    throw new Problem('busy', `${share.describe(folder)} is being read: remove it again once that has ended`);
  const record = (await readSnapshot(share, place).catch(() => undefined))?.record;
  const path = `${folder}/${SNAPSHOT_RECORD}`;
  await (record
    ? removeRecord(share, path, { ...record, volume: asDeleted(record.volume) })
    : share.removeFile(path));
  for (const empty of [folder, folderOf({ ...place, name: '' }), joinPath(place.parent, SNAPSHOTS)])
    if (!(await share.removeEmptyFolder(empty))) break;
}

/**
 * Removes a snapshot whose volume may have gone. It fails on a NAS that has not mounted its disks, where the snapshot
 * only seems to be gone, and it leaves a mark, so that an emptied source does not look like such a NAS.
 */
export async function deleteSnapshot(share: Share, place: SnapshotPlace): Promise<void> {
  await requireStorage(share);
  await removeSnapshot(share, place);
  await markStorage(share);
}
