// What a directory volume cannot hold. A server would drop or overwrite some of it without a word.
import { Problem } from '../../base/errors.ts';
import { quote } from '../../base/text.ts';
import { RESERVED_PREFIX, splitPath } from '../../share/path.ts';
import type { FileEntry } from './entry.ts';

/** Gives a function that is shown each file, every folder before its content, and refuses the first that does not fit. */
export function checkFitForShare({
  hasLinks,
}: {
  hasLinks: boolean;
}): (entry: Pick<FileEntry, 'path' | 'type'>) => void {
  /** For each folder on the way to the last file, the names seen in it. */
  const seen: Map<string, string>[] = [];
  return ({ path, type }) => {
    const refuse = (fault: string): never => {
      throw new Problem(
        'invalid',
        `a directory volume cannot hold ${quote(`/${path}`)}, ${fault}: use a class with volumeType: image`,
      );
    };
    const { name } = splitPath(path);
    const depth = path.split('/').length;
    seen.length = depth;
    const names = (seen[depth - 1] ??= new Map());
    const twin = names.get(name.toLowerCase());
    names.set(name.toLowerCase(), name);
    if (twin !== undefined) refuse(`whose name differs from ${quote(twin)} only in letter case`);
    if (type === 'special') refuse('which is a device, a pipe or a socket');
    if (type === 'link' && !hasLinks)
      refuse('which is a symbolic link, unless it has the mount option mfsymlinks');
    if (/[\\\uf001-\uf029\ufffd]/.test(name)) refuse('whose name has a character that SMB cannot store');
    if (depth === 1 && name.toLowerCase().startsWith(`${RESERVED_PREFIX}-`)) refuse('whose name is reserved');
  };
}
