import { unless } from '../../base/errors.ts';
import { joinPath, RESERVED_PREFIX, splitPath } from '../../share/path.ts';
import { isRecycleBin, mayBeServerFolder } from '../../share/server-names.ts';
import type { Share } from '../../share/share.ts';
import { clearStaging } from '../../volume/format/work-folder.ts';
import { ok, warning, type Result } from './finding.ts';
import type { Remedy } from './remedies.ts';

export const SCRATCH = { volumeName: 'doctor' };
const MAX_FOLDERS = 50;

/** Looks for a file that has just been deleted from a scratch folder. `deleted` is its path in `root`, the whole share. */
export async function checkRecycleBin(
  root: Share,
  { deleted, username }: { deleted: string; username: string | undefined },
  remedy: Remedy,
): Promise<Result> {
  const tops = await foldersIn(root, '');
  const kept = (bin: string, doubt = ''): Result =>
    warning(
      `${doubt}deleted volumes go to ${root.describe(bin)}, and keep their space`,
      remedy('recycleBin'),
    );
  for (const bin of await listCandidates(root, tops, username)) {
    // A bin keeps a file under its whole path, or under its name alone.
    for (const path of [deleted, splitPath(deleted).name]) {
      if (!(await unless(['EACCES', 'ENOTDIR'], root.stat(joinPath(bin, path))))) continue;
      if (path !== deleted) await root.removeFile(joinPath(bin, path));
      else await clearStaging(root.below(joinPath(bin, ...path.split('/').slice(0, -3))), SCRATCH);
      return kept(bin);
    }
  }
  for (const bin of tops.filter(isRecycleBin))
    if (!(await unless(['EACCES'], root.names(bin))))
      return kept(bin, 'this user cannot look, but probably ');
  return ok('none found');
}

/**
 * The folders that may be a recycle bin, the likeliest first. A bin may have a folder for each user, and
 * above those one for each domain.
 */
async function listCandidates(root: Share, tops: string[], username: string | undefined): Promise<string[]> {
  const likely = tops.filter(mayBeServerFolder);
  const others = tops.filter((name) => !likely.includes(name) && !name.startsWith('pvc-'));
  const inner = (await Promise.all(tops.filter(isRecycleBin).map((bin) => foldersIn(root, bin)))).flat();
  return [...likely, ...inner.slice(0, MAX_FOLDERS), ...others.slice(0, MAX_FOLDERS)].flatMap((folder) =>
    username ? [folder, joinPath(folder, username)] : [folder],
  );
}

async function foldersIn(root: Share, folder: string): Promise<string[]> {
  return ((await unless(['EACCES'], root.entries(folder))) ?? [])
    .filter((entry) => entry.isDirectory() && !entry.name.startsWith(RESERVED_PREFIX))
    .map(({ name }) => joinPath(folder, name));
}
