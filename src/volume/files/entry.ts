import { Problem } from '../../base/errors.ts';
import { quote } from '../../base/text.ts';

/** A file in a volume, a snapshot or a backup. */
export interface FileEntry {
  /** From the volume's root, with no slash before it. */
  path: string;
  type: 'file' | 'directory' | 'link' | 'special';
  sizeBytes: number;
  mode: number;
  uid: number;
  gid: number;
  modifiedAt: string;
}

/** Each character stands for itself, spaces at the ends too. The root is the empty path. */
export function parseFilePath(text: string): string {
  const names = text.split('/').filter((name) => name !== '' && name !== '.');
  if (!names.includes('..')) return names.join('/');
  throw new Problem('invalid', `the path ${quote(text)} contains "..": write it from the volume's root`);
}

export function noSuchFile(path: string): Problem {
  return new Problem(
    'missing',
    `there is no ${quote(`/${path}`)} in it: \`loopnas files ls\` shows what there is`,
  );
}

export function requireContent(entry: FileEntry): FileEntry {
  if (entry.type === 'file' || entry.type === 'directory') return entry;
  throw new Problem(
    'invalid',
    `${quote(`/${entry.path}`)} is a ${entry.type === 'link' ? 'symbolic link' : 'special file'}: name a file, or get its folder`,
  );
}

export function noFiles(volume: string): Problem {
  return new Problem(
    'invalid',
    `${volume} is a raw block volume, which has no files that loopnas knows: restore it into a new claim`,
  );
}
