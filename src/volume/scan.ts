import type { Dirent } from 'node:fs';
import { hasCode, isProblem } from '../base/errors.ts';
import type { Progress } from '../base/time.ts';
import { isSamePath, isWithin, joinPath, MAX_DEPTH, RESERVED_PREFIX, splitPath } from '../share/path.ts';
import { isServerFolder } from '../share/server-names.ts';
import type { Share } from '../share/share.ts';
import type { Source } from '../share/source.ts';
import { isArchive } from './format/archive.ts';
import { hasRecord, imageName, survey, type Marker } from './format/layout.ts';
import { readRecord, recordPath, type VolumeRecord } from './format/record.ts';
import { DIRECTORY_RECORDS, listDirectoryRecords, stateOf } from './kinds/directory/records.ts';
import { whyOldCopy } from './old-copies.ts';
import {
  folderOf,
  listSnapshots,
  listSnapshotSets,
  SNAPSHOTS,
  type ListedSnapshot,
} from './snapshots/store.ts';
import type { TrashEntry } from './trash/entries.ts';

export interface KnownVolume {
  record: VolumeRecord;
  /** Its folder below the scanned source, or the one that it had. */
  path: string;
  /** That folder as a PV would name it. The record may have been written elsewhere. */
  source: Source;
  subDir: string;
  /** One that is `gone` has left only snapshots. */
  state: 'live' | 'archived' | 'trashed' | 'gone';
  trashed?: TrashEntry;
  images: string[];
  markers: Marker[];
  /** Oldest first. */
  snapshots: ListedSnapshot[];
  /** The directory volumes whose pods could have written its record. */
  enclosing: VolumeRecord[];
}

export interface ScanOptions {
  progress: Progress;
  /** Is told of what cannot be read, which is passed over. */
  warn: (message: string) => void;
  withSnapshots?: boolean;
  /** How many folders below the source a volume may lie. */
  maxDepth?: number;
}

interface Scan extends ScanOptions {
  share: Share;
  found: KnownVolume[];
  snapshots: ListedSnapshot[];
}

/** Finds all live and archived volumes below a source, and apart from them the snapshots. */
export async function scanShare(
  share: Share,
  options: ScanOptions,
): Promise<Pick<Scan, 'found' | 'snapshots'>> {
  const scan: Scan = { ...options, share, found: [], snapshots: [] };
  await visit(scan, '', 0);
  // An archive that was purged leaves its record, and its name may have been used again.
  const isPurged = ({ record, path }: KnownVolume): boolean =>
    record.archivedAs !== undefined &&
    scan.found.some(
      (other) =>
        isSamePath(other.path, path) &&
        other.record.archivedAs !== undefined &&
        other.record.createdAt > record.createdAt,
    );
  const found = scan.found.filter((volume) => !isPurged(volume));
  return { found: found.sort((a, b) => a.path.localeCompare(b.path)), snapshots: scan.snapshots };
}

/** A volume of which only its record and its folder are known so far. */
export function volumeAt(
  { source }: Share,
  path: string,
  record: VolumeRecord,
  state: KnownVolume['state'],
): KnownVolume {
  return { record, path, source, subDir: path, state, images: [], markers: [], snapshots: [], enclosing: [] };
}

/** The directory volumes that a folder lies in. */
export function volumesAround(folder: string, found: KnownVolume[]): VolumeRecord[] {
  return found
    .filter(({ images, path }) => images.length === 0 && isWithin(folder, path))
    .map(({ record }) => record);
}

async function visit(scan: Scan, folder: string, depth: number): Promise<void> {
  const { share, found } = scan;
  scan.progress.report(`looking in ${share.describe(folder)} (${found.length} volumes so far)`);
  const entries = (await orWarn(scan, folder, share.entries(folder))) ?? [];
  const has = (name: string): boolean => entries.some((entry) => entry.name === name);
  if (folder && hasRecord(entries)) await orWarn(scan, folder, addImage(scan, folder, entries));
  if (has(DIRECTORY_RECORDS)) await orWarn(scan, folder, addDirectories(scan, folder));
  if (scan.withSnapshots && has(SNAPSHOTS)) await orWarn(scan, folder, addSnapshots(scan, folder));
  for (const entry of depth < (scan.maxDepth ?? MAX_DEPTH) ? entries : []) {
    const isSkipped = entry.name.startsWith(RESERVED_PREFIX) || isServerFolder(entry.name);
    if (entry.isDirectory() && !isSkipped) await visit(scan, joinPath(folder, entry.name), depth + 1);
  }
}

async function orWarn<T>({ share, warn }: Scan, folder: string, work: Promise<T>): Promise<T | undefined> {
  try {
    return await work;
  } catch (error) {
    if (isProblem(error, 'damaged', 'unsupported')) warn(error.message);
    else if (folder && hasCode(error, 'EACCES', 'EPERM'))
      warn(`${share.describe(folder)} cannot be read by this user`);
    else throw error;
    return undefined;
  }
}

async function addImage(scan: Scan, folder: string, entries: Dirent[]): Promise<void> {
  const { share, found, warn } = scan;
  const enclosing = volumesAround(folder, found);
  const { generations, markers } = survey(entries.map(({ name }) => name));
  // A pod may well have a file of that name.
  if (generations.length === 0 && enclosing.length > 0) return;
  const record = await readRecord(share, recordPath(folder));
  if (!record || isLeftOut(scan, folder, record)) return;
  if (generations.length === 0) return warn(`${share.describe(folder)} has a record but no image`);
  const images = generations.map((generation) => joinPath(folder, imageName(generation)));
  const state = isArchive(folder, record.subDir) ? 'archived' : 'live';
  found.push({ ...volumeAt(share, folder, record, state), images, markers, enclosing });
}

async function addDirectories(scan: Scan, folder: string): Promise<void> {
  const { share, found, warn } = scan;
  const enclosing = volumesAround(folder, found);
  const inner = share.below(folder);
  for (const [, record] of await listDirectoryRecords(inner, (problem) => warn(problem.message))) {
    const subDir = record.archivedAs ?? record.subDir;
    if (!(await inner.stat(subDir))?.isDirectory()) continue;
    if (isLeftOut(scan, joinPath(folder, subDir), record)) continue;
    const state = stateOf(record) === 'live' ? 'live' : 'archived';
    found.push({ ...volumeAt(inner, subDir, record, state), path: joinPath(folder, subDir), enclosing });
  }
}

async function addSnapshots(scan: Scan, parent: string): Promise<void> {
  const { share, warn, snapshots } = scan;
  for (const set of await listSnapshotSets(share, parent)) {
    for (const snapshot of await listSnapshots(share, set, (problem) => warn(problem.message))) {
      const { volume } = snapshot.record;
      const beside = joinPath(parent, splitPath(volume.subDir).name);
      if (!isLeftOut(scan, beside, volume, folderOf(snapshot))) snapshots.push(snapshot);
    }
  }
}

function isLeftOut({ share, warn }: Scan, folder: string, record: VolumeRecord, what = folder): boolean {
  const reason = whyOldCopy(share, folder, record);
  if (reason) warn(`left out ${what}: ${reason}`);
  return reason !== undefined;
}
