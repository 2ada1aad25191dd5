import { randomBytes } from 'node:crypto';
import { hasCode, Problem, unless } from '../base/errors.ts';
import { LinkDetector } from './links.ts';
import { joinPath, RESERVED_PREFIX, splitPath } from './path.ts';
import type { Share } from './share.ts';

const HIDDEN =
  'files that the server hides, such as .DS_Store. Remove it on the server, and let the share delete such files (smb.conf: delete veto files = yes)';

/**
 * Removes a folder with all in it. No client can remove a file that the server hides, or a link to a folder
 * that it follows, so a folder with one is renamed out of the way. Returns a sentence about that.
 */
export async function removeTree(
  share: Share,
  folder: string,
  { mayHaveLinks = false } = {},
): Promise<string | undefined> {
  const links = mayHaveLinks ? await LinkDetector.of(share, folder) : undefined;
  if (await removeListed(share, folder, links)) return undefined;
  const link = links?.firstFound;
  return setAside(share, folder, link && `links to other folders, such as ${link}. Remove it on the server`);
}

/** `removeTree` after a rename to `scrap`, so that nobody finds half of the folder under its name. A repeat finishes the job. */
export async function discardTree(
  share: Share,
  folder: string,
  scrap: string,
  options?: { mayHaveLinks: boolean },
): Promise<string | undefined> {
  const keptEarlier = await removeTree(share, scrap, options);
  await unless(['ENOENT'], share.rename(folder, scrap));
  return (await removeTree(share, scrap, options)) ?? keptEarlier;
}

/** Removes a folder in which nothing is listed. False if files that the server hides keep it. */
export async function removeEmptied(share: Share, folder: string): Promise<boolean> {
  const remove = (): Promise<boolean> => insisting(share, folder, () => share.removeEmptyFolder(folder));
  if (await remove()) return true;
  const [name] = (await share.names(folder)) ?? [];
  if (!name) return remove();
  throw new Problem(
    'busy',
    `${share.describe(folder)} cannot be removed yet: another client of the server is at work on ${name} in it`,
  );
}

export async function setAside(share: Share, folder: string, content = HIDDEN): Promise<string> {
  const name = `${RESERVED_PREFIX}-leftover-${randomBytes(4).toString('hex')}`;
  const leftover = joinPath(splitPath(folder).parent, name);
  await share.rename(folder, leftover);
  return `kept ${share.describe(leftover)}: it holds only ${content}`;
}

async function removeListed(share: Share, folder: string, links: LinkDetector | undefined): Promise<boolean> {
  const entries = await share.entries(folder);
  if (!entries) return true;
  if (await links?.isLink(folder, entries)) return false;
  let isEmpty = true;
  for (const entry of entries) {
    const path = `${folder}/${entry.name}`;
    if (entry.isDirectory()) isEmpty = (await removeListed(share, path, links)) && isEmpty;
    else await insisting(share, path, () => share.removeFile(path));
  }
  return isEmpty && removeEmptied(share, folder);
}

/** A server deletes nothing that is read-only, and some delete nothing in a folder that is. */
async function insisting<T>(share: Share, path: string, remove: () => Promise<T>): Promise<T> {
  const refusals = ['EACCES', 'EPERM'];
  try {
    return await remove();
  } catch (error) {
    if (!hasCode(error, ...refusals)) throw error;
  }
  for (const each of [splitPath(path).parent, path].filter(Boolean))
    await unless([...refusals, 'ENOENT'], share.makeWritable(each));
  return remove().catch((error: unknown) => {
    if (!hasCode(error, ...refusals)) throw error;
    throw new Problem(
      'denied',
      `the server does not let this user delete ${share.describe(path)}: its owner or its permissions, or its folder's, forbid that. Correct them on the server, or delete it there`,
    );
  });
}
