import { joinPath, splitPath } from '../../share/path.ts';
import type { Share } from '../../share/share.ts';

const PREFIX = 'archived-';

/** Renames a folder to the first free one of `archived-<name>`, `archived-<name>-2`, and so on. Returns the new path. */
export async function archiveFolder(
  share: Share,
  folder: string,
  isTaken: (path: string) => boolean,
  beforeRename?: (archive: string) => Promise<void>,
): Promise<string> {
  const { parent, name } = splitPath(folder);
  for (let count = 1; ; count++) {
    const archive = joinPath(parent, `${PREFIX}${name.slice(0, 180)}${count > 1 ? `-${count}` : ''}`);
    if (isTaken(archive) || (await share.stat(archive))) continue;
    await beforeRename?.(archive);
    await share.rename(folder, archive);
    return archive;
  }
}

/** Whether a volume that was made as `subDir` and found in `folder` has been archived. */
export function isArchive(folder: string, subDir: string): boolean {
  const { name } = splitPath(folder);
  return name.startsWith(PREFIX) && name !== splitPath(subDir).name;
}
