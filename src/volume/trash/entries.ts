// A deleted volume's data stays in its parent folder, since a pool of disks may lose a part of what is moved to
// another. Its entry lies at the top of the source, so that one listing finds all that is in the trash:
//   .loopnas-trash/<id>.json
//   <parent>/.loopnas-trashed-<id>/
import { createHash } from 'node:crypto';
import * as z from 'zod';
import { Problem, unless } from '../../base/errors.ts';
import { shellWord } from '../../base/text.ts';
import { faultInName, joinPath, RESERVED_PREFIX, splitPath } from '../../share/path.ts';
import type { Share } from '../../share/share.ts';
import { identityOf } from '../format/identity.ts';
import { imageName, survey } from '../format/layout.ts';
import {
  FORMAT_VERSION,
  parseVersioned,
  recordSchema,
  rewriteRecord,
  unlessUnreadable,
  type VolumeRecord,
} from '../format/record.ts';

export const TRASH = `${RESERVED_PREFIX}-trash`;
export const TRASHED_PREFIX = `${RESERVED_PREFIX}-trashed-`;

const entrySchema = z.looseObject({
  formatVersion: z.literal(FORMAT_VERSION),
  deletedAt: z.iso.datetime(),
  expiresAt: z.iso.datetime(),
  /** Its `subDir` is where it was when it was deleted. */
  record: recordSchema,
});

export interface TrashEntry extends z.infer<typeof entrySchema> {
  id: string;
  /** Where its data is, below the source. */
  folder: string;
  /** False while it is on its way into the trash or out of it, or if that was interrupted. */
  isWhole: boolean;
}

/** Writes the entry, which must be there before the data moves. A repeat replaces it. */
export async function addEntry(share: Share, record: VolumeRecord, keepMs: number): Promise<TrashEntry> {
  const id = createHash('sha256').update(identityOf(record)).digest('hex').slice(0, 16);
  const nowMs = Date.now();
  const content = {
    formatVersion: FORMAT_VERSION,
    deletedAt: new Date(nowMs).toISOString(),
    expiresAt: new Date(nowMs + keepMs).toISOString(),
    record,
  } as const;
  const entry = { ...content, id, folder: folderOf(id, record), isWhole: false };
  if (await hasData(share, entry))
    throw new Problem(
      'exists',
      `the trash of ${share.describe()} has a copy of ${record.pvName} already: remove that with \`loopnas trash rm\``,
    );
  await share.makeFolders(TRASH);
  await share.removeFile(entryPath(id));
  await share.writeText(entryPath(id), `${JSON.stringify(content, undefined, 2)}\n`, 'create');
  return entry;
}

export async function amendEntry(
  share: Share,
  { id, formatVersion, deletedAt, expiresAt, record }: TrashEntry,
  change: Partial<VolumeRecord>,
): Promise<void> {
  const content = { formatVersion, deletedAt, expiresAt, record: { ...record, ...change } };
  await unless(['ENOENT'], rewriteRecord(share, entryPath(id), content));
}

export function describeEntry(share: Share, { record, expiresAt }: TrashEntry): string {
  const words = [share.describe(), record.pvName].map(shellWord).join(' ');
  return `it is in the trash until ${expiresAt}. To bring it back, run: loopnas undelete ${words}`;
}

export function removeEntry(share: Share, { id }: TrashEntry): Promise<void> {
  return share.removeFile(entryPath(id));
}

/** Oldest first. An entry that cannot be read is left out, and its data is never erased. */
export async function listTrash(
  share: Share,
  onUnreadable?: (problem: Problem) => void,
): Promise<TrashEntry[]> {
  const entries: TrashEntry[] = [];
  for (const name of (await share.names(TRASH)) ?? []) {
    const [, id] = /^([\da-f]{16})\.json$/.exec(name) ?? [];
    const entry = id && (await unlessUnreadable(readEntry(share, id), onUnreadable));
    if (entry) entries.push(entry);
  }
  return entries.sort((a, b) => a.deletedAt.localeCompare(b.deletedAt));
}

/** The space that erasing it would give back. */
export async function usedBytesOf(share: Share, { folder }: Pick<TrashEntry, 'folder'>): Promise<number> {
  let bytes = 0;
  for (const entry of (await unless(['EACCES', 'ELOOP'], share.entries(folder))) ?? []) {
    const path = joinPath(folder, entry.name);
    bytes += await (entry.isDirectory() ? usedBytesOf(share, { folder: path }) : share.allocatedBytes(path));
  }
  return bytes;
}

export async function imagePathIn(share: Share, { folder }: TrashEntry): Promise<string | undefined> {
  const [generation] = survey((await unless(['ENOTDIR'], share.names(folder))) ?? []).generations;
  return generation === undefined ? undefined : joinPath(folder, imageName(generation));
}

async function readEntry(share: Share, id: string): Promise<TrashEntry | undefined> {
  const where = share.describe(entryPath(id));
  const text = await share.readText(entryPath(id));
  // An empty one was cut short before any data moved.
  if (!text) return undefined;
  const content = parseVersioned(entrySchema, 'trash', text, where);
  const { subDir } = content.record;
  if (!subDir || subDir.split(/[/\\]/).some((name) => !name || faultInName(name)))
    throw new Problem('damaged', `${where} names a folder outside its source: remove it`);
  const entry = { ...content, id, folder: folderOf(id, content.record), isWhole: false };
  return { ...entry, isWhole: await hasData(share, entry) };
}

async function hasData(share: Share, entry: TrashEntry): Promise<boolean> {
  if (entry.record.volumeType === 'image') return (await imagePathIn(share, entry)) !== undefined;
  return Boolean((await unless(['ENOTDIR'], share.stat(entry.folder)))?.isDirectory());
}

function folderOf(id: string, { subDir }: VolumeRecord): string {
  return joinPath(splitPath(subDir).parent, `${TRASHED_PREFIX}${id}`);
}

function entryPath(id: string): string {
  return `${TRASH}/${id}.json`;
}
