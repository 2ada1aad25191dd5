// Reads files out of a mounted view, which follows no symbolic link.
import { lstat, readdir } from 'node:fs/promises';
import { Problem, unless } from '../../base/errors.ts';
import { quote } from '../../base/text.ts';
import { follow } from '../../linux/run.ts';
import { joinPath } from '../../share/path.ts';
import { noSuchFile, requireContent, type FileEntry } from './entry.ts';

const TAR = [
  '--create',
  '--format=posix',
  '--sparse',
  '--numeric-owner',
  '--acls',
  '--xattrs',
  '--xattrs-include=*',
];

/** The file at `path`, or what lies right in that folder. */
export async function listFiles(root: string, path: string): Promise<FileEntry[]> {
  const entry = await describe(root, path);
  if (entry.type !== 'directory') return [entry];
  const entries: FileEntry[] = [];
  for (const name of await readdir(`${root}/${path}`, { encoding: 'buffer' }))
    entries.push(
      await describe(
        root,
        joinPath(path, name.toString()),
        Buffer.concat([Buffer.from(`${root}/${path}/`), name]),
      ),
    );
  return entries.sort((a, b) => (a.path < b.path ? -1 : 1));
}

/** Writes a file, or a folder as tar, to a descriptor. */
export async function writeFiles(
  root: string,
  path: string,
  output: number,
  signal: AbortSignal,
): Promise<void> {
  const { type } = requireContent(await describe(root, path));
  const [tool, args] =
    type === 'file'
      ? ['cat', [`${root}/${path}`]]
      : ['tar', [...TAR, '--no-unquote', '--directory', root, `--add-file=${path || '.'}`]];
  let said = '';
  const exitCode = await follow(tool, args, { signal, output, onStderr: (line) => void (said ||= line) });
  if (exitCode !== 0) throw new Problem('damaged', `${quote(`/${path}`)} could not be read whole: ${said}`);
}

async function describe(
  root: string,
  path: string,
  bytes = Buffer.from(`${root}/${path}`),
): Promise<FileEntry> {
  const stats = await unless(['ENOENT', 'ENOTDIR', 'ELOOP'], lstat(bytes));
  if (!stats) throw noSuchFile(path);
  const type = stats.isFile()
    ? 'file'
    : stats.isDirectory()
      ? 'directory'
      : stats.isSymbolicLink()
        ? 'link'
        : 'special';
  const { uid, gid } = stats;
  return {
    path,
    type,
    sizeBytes: type === 'file' ? stats.size : 0,
    mode: stats.mode & 0o7777,
    uid,
    gid,
    modifiedAt: stats.mtime.toISOString(),
  };
}
