import { hasCode, isProblem } from '../base/errors.ts';
import type { Progress } from '../base/time.ts';
import { joinPath, MAX_DEPTH, RESERVED_PREFIX } from '../share/path.ts';
import { Share } from '../share/share.ts';
import type { Source } from '../share/source.ts';
import { isArchive } from './format/archive.ts';
import { imageName, RECORD_NAME, survey, type Marker } from './format/layout.ts';
import { readRecord, recordPath, type VolumeRecord } from './format/record.ts';
import { DIRECTORY_RECORDS, listDirectoryRecords } from './kinds/directory/create.ts';

export interface FoundVolume {
  record: VolumeRecord;
  /** With `subDir`, where the volume is now. Its record may have been written elsewhere. */
  source: Source;
  subDir: string;
  /** The folder, below the scanned source. */
  path: string;
  isArchived: boolean;
  images: string[];
  markers: Marker[];
}

interface Scan {
  share: Share;
  progress: Progress;
  warn: (message: string) => void;
  found: FoundVolume[];
}

// Where servers show old copies of files, which are not volumes.
const SERVER_FOLDERS =
  /^([#@.$]recycle(\.bin)?|[#.]snapshots?|@recently-snapshot|\.zfs|@eadir|system volume information)$/i;

/** Finds all volumes below a source. What cannot be read is reported to `warn` and passed over. */
export async function scanShare(
  share: Share,
  progress: Progress,
  warn: Scan['warn'],
): Promise<FoundVolume[]> {
  const scan: Scan = { share, progress, warn, found: [] };
  await visit(scan, '', 0);
  return scan.found.sort((a, b) => a.path.localeCompare(b.path));
}

async function visit(scan: Scan, folder: string, depth: number): Promise<void> {
  const { share } = scan;
  scan.progress.report(`looking in ${share.describe(folder)} (${scan.found.length} volumes so far)`);
  try {
    const entries = (await share.entries(folder)) ?? [];
    const names = entries.map((entry) => entry.name);
    if (folder && names.includes(RECORD_NAME)) return await addImage(scan, folder, names);
    // What pods wrote in a directory volume is not searched: they could have planted a record there.
    if (names.includes(DIRECTORY_RECORDS)) await addDirectories(scan, folder);
    const known = new Set(scan.found.map(({ path }) => path));
    for (const entry of depth < MAX_DEPTH ? entries : []) {
      const path = joinPath(folder, entry.name);
      const isSkipped =
        entry.name.startsWith(RESERVED_PREFIX) || SERVER_FOLDERS.test(entry.name) || known.has(path);
      if (entry.isDirectory() && !isSkipped) await visit(scan, path, depth + 1);
    }
  } catch (error) {
    if (isProblem(error, 'damaged', 'unsupported')) scan.warn(error.message);
    else if (folder && hasCode(error, 'EACCES', 'EPERM'))
      scan.warn(`${share.describe(folder)} cannot be read by this user`);
    else throw error;
  }
}

async function addImage({ share, found, warn }: Scan, folder: string, names: string[]): Promise<void> {
  const record = await readRecord(share, recordPath(folder));
  const { generations, markers } = survey(names);
  if (generations.length === 0) warn(`${share.describe(folder)} has a record but no image`);
  if (!record || generations.length === 0) return;
  const images = generations.map((generation) => joinPath(folder, imageName(generation)));
  found.push({
    record,
    source: share.source,
    subDir: folder,
    path: folder,
    isArchived: isArchive(folder, record.subDir),
    images,
    markers,
  });
}

async function addDirectories({ share, found, warn }: Scan, folder: string): Promise<void> {
  const source = { ...share.source, folder: joinPath(share.source.folder, folder) };
  const inner = new Share(source, share.localPath(folder));
  for (const record of await listDirectoryRecords(inner, (problem) => warn(problem.message))) {
    const archive =
      record.archivedAs && (await inner.stat(record.archivedAs)) ? record.archivedAs : undefined;
    const subDir = archive ?? record.subDir;
    const isArchived = Boolean(archive ?? record.awaitsArchive);
    if (await inner.stat(subDir))
      found.push({
        record,
        source,
        subDir,
        path: joinPath(folder, subDir),
        isArchived,
        images: [],
        markers: [],
      });
  }
}
