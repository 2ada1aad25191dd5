// A NAS may answer before it has mounted its disks. Its shares are then empty, or lack their folders,
// and that must not be taken for volumes that are gone.
import type { Dirent } from 'node:fs';
import { hasCode, Problem, unless } from '../base/errors.ts';
import { joinPath, RESERVED_PREFIX } from './path.ts';
import type { Share } from './share.ts';

/** Keeps a source from being empty once its last volume has gone. */
export const STORAGE_MARK = `${RESERVED_PREFIX}-storage`;

/** What servers and their clients put into any folder. */
const LITTER = /^([.@#$]|(lost\+found|System Volume Information|Thumbs\.db|desktop\.ini)$)/i;
/** How the kernel says that the share itself, or its folder on the server, is gone. */
const NO_SHARE = ['ENOENT', 'ENXIO', 'ESTALE', 'EREMCHG'];

type List = (folder: string) => Promise<Dirent[] | undefined>;

export class StorageAway extends Problem {
  constructor(source: string) {
    super(
      'unreachable',
      `${source} is empty or missing, as when a NAS has not mounted its disks: work on its volumes goes on when they are back. If it was emptied on purpose, put an empty file named ${STORAGE_MARK} in it`,
    );
  }
}

/**
 * Whether a source that has had volumes shows no file at all. Empty folders may be mount points. It goes by
 * listings, since a failed look-up of a name would make the kernel forget a folder that is in use.
 */
export async function isStorageAway(list: List): Promise<boolean> {
  return !(await hasContent(list, ''));
}

export async function requireStorage(share: Share): Promise<void> {
  if (await isStorageAway((folder) => share.entries(folder))) throw new StorageAway(share.describe());
}

export function isLitter(name: string): boolean {
  return LITTER.test(name);
}

/** False if the share is too full for it. */
export async function markStorage(share: Share): Promise<boolean> {
  try {
    await using _mark = await share.open(STORAGE_MARK, 'scratch');
    return true;
  } catch (error) {
    if (hasCode(error, 'EEXIST')) return true;
    // A login may be allowed to change only its volumes' folders.
    if (hasCode(error, 'ENOSPC', 'EDQUOT', 'EACCES')) return false;
    throw error;
  }
}

async function hasContent(list: List, folder: string): Promise<boolean> {
  let entries: Dirent[];
  try {
    entries = (await unless(NO_SHARE, list(folder))) ?? [];
  } catch (error) {
    // A folder that this login may not list is not shown to be empty.
    if (hasCode(error, 'EACCES')) return true;
    throw error;
  }
  if (entries.some(({ name }) => name.startsWith(RESERVED_PREFIX))) return true;
  const real = entries.filter(({ name }) => !isLitter(name));
  if (real.some((entry) => !entry.isDirectory())) return true;
  for (const { name } of real) if (await hasContent(list, joinPath(folder, name))) return true;
  return false;
}
