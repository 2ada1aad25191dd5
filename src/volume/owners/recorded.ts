// The owners that the records on a share tell of.
import { joinPath } from '../../share/path.ts';
import type { Share } from '../../share/share.ts';
import { isArchive } from '../format/archive.ts';
import { hasRecord, survey } from '../format/layout.ts';
import { readRecord, recordPath, unlessUnreadable } from '../format/record.ts';
import { DIRECTORY_RECORDS, listDirectoryRecords, stateOf } from '../kinds/directory/records.ts';
import { folderOf, listSnapshots, listSnapshotSets, SNAPSHOTS } from '../snapshots/store.ts';
import { TRASHED_PREFIX } from '../trash/entries.ts';
import { ownerOf, type Owner } from './owner.ts';

/** The directory volumes of the classes whose source is `folder`. */
export async function directoriesOf(
  share: Share,
  folder: string,
  onUnreadable: (problem: Error) => void,
): Promise<Owner[]> {
  const inner = share.below(folder);
  return [...(await listDirectoryRecords(inner, onUnreadable))].map(([path, record]) => ({
    ...ownerOf(record, inner.fromRoot(record.archivedAs ?? record.subDir), stateOf(record)),
    recordPath: inner.fromRoot(path),
  }));
}

/** Looks through all of a folder, however deep. */
export async function ownersInside(share: Share, folder: string): Promise<Owner[]> {
  const entries = (await share.entries(folder)) ?? [];
  const names = entries.map(({ name }) => name);
  const owners: Owner[] = [];
  const path = share.fromRoot(folder);
  const unreadable = (type: Owner['volumeType']) => (): void => void owners.push(unknownOwner(path, type));
  if (hasRecord(entries) && survey(names).generations.length > 0) {
    const record = await unlessUnreadable(readRecord(share, recordPath(folder)), unreadable('image'));
    if (record) owners.push(ownerOf(record, path, isArchive(folder, record.subDir) ? 'archived' : 'live'));
  }
  if (names.includes(DIRECTORY_RECORDS))
    owners.push(...(await directoriesOf(share, folder, unreadable('directory'))));
  if (names.includes(SNAPSHOTS)) owners.push(...(await snapshotOwners(share, folder)));
  for (const entry of entries) {
    const inner = joinPath(folder, entry.name);
    if (entry.name.startsWith(TRASHED_PREFIX)) owners.push(trashedOwner(share.fromRoot(inner)));
    else if (entry.isDirectory()) owners.push(...(await ownersInside(share, inner)));
  }
  return owners;
}

/** Snapshots outlive their volume, and count as its archive. */
async function snapshotOwners(share: Share, parent: string): Promise<Owner[]> {
  const owners: Owner[] = [];
  for (const set of await listSnapshotSets(share, parent)) {
    const path = joinPath(share.source.folder, folderOf(set));
    const snapshots = await listSnapshots(share, set, () => owners.push(unknownOwner(path, 'image')));
    for (const { record } of snapshots)
      owners.push({ ...ownerOf(record.volume, path, 'archived'), fixedPath: undefined });
  }
  return owners;
}

/** What is in the trash counts as an archive, and as no namespace's. */
function trashedOwner(path: string): Owner {
  return { ...unknownOwner(path, 'directory'), pvName: `in the trash, at ${path},`, state: 'archived' };
}

function unknownOwner(path: string, volumeType: Owner['volumeType']): Owner {
  return {
    pvName: `in ${path}, whose record cannot be read,`,
    namespace: undefined,
    path,
    volumeType,
    state: 'live',
  };
}
