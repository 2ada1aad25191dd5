// Reads files out of a backup.
import * as z from 'zod';
import { Problem } from '../base/errors.ts';
import { formatBytes } from '../base/quantity.ts';
import { quote } from '../base/text.ts';
import type { Progress } from '../base/time.ts';
import { noSuchFile, requireContent, type FileEntry } from '../volume/files/entry.ts';
import { explainFailure } from './failures.ts';
import type { Restic } from './restic.ts';
import { FILES_PATH, type Backup } from './tags.ts';

const TYPES: Record<string, FileEntry['type']> = { file: 'file', dir: 'directory', symlink: 'link' };

const nodeSchema = z.object({
  path: z.string(),
  type: z.string(),
  size: z.number().default(0),
  mode: z.number().default(0),
  uid: z.number(),
  gid: z.number(),
  mtime: z.string(),
});
const statusSchema = z.object({
  message_type: z.literal('status'),
  total_bytes: z.number(),
  bytes_restored: z.number(),
});

/** Visits the file at `path`, or that folder and what lies right in it. With no path it visits all, each folder before its files. */
export async function visitFiles(
  restic: Restic,
  { id, path, signal }: Pick<Backup, 'id'> & { path?: string; signal: AbortSignal },
  visit: (entry: FileEntry) => void,
): Promise<void> {
  const onJson = (json: unknown): void => {
    const node = nodeSchema.safeParse(json).data;
    if (!node) return;
    const { size, mode, uid, gid, mtime } = node;
    // Go keeps the bits for setuid, setgid and sticky in other places.
    const special = ((mode >> 12) & 0o6000) | ((mode >> 11) & 0o1000);
    const type = TYPES[node.type] ?? 'special';
    visit({
      path: node.path.slice(1),
      type,
      sizeBytes: size,
      mode: special | (mode & 0o777),
      uid,
      gid,
      modifiedAt: new Date(mtime).toISOString(),
    });
  };
  await restic.run(['ls', '--json', `${id}:${FILES_PATH}`, ...(path === undefined ? [] : [`/${path}`])], {
    signal,
    onJson,
  });
}

type FileInBackup = Pick<Backup, 'id'> & { path: string; signal: AbortSignal };

/** The file at `path`, or what lies right in that folder. */
export async function listInBackup(restic: Restic, file: FileInBackup): Promise<FileEntry[]> {
  const { own, inside } = await look(restic, file);
  return own && own.type !== 'directory' ? [own] : inside;
}

/** Writes a file, or a folder as tar, to a descriptor. */
export async function getFromBackup(restic: Restic, file: FileInBackup, output: number): Promise<void> {
  const { own } = await look(restic, file);
  if (own) requireContent(own);
  await restic.run(['dump', `${file.id}:${FILES_PATH}`, `/${file.path}`], {
    signal: file.signal,
    isPatient: true,
    output,
  });
}

async function look(restic: Restic, file: FileInBackup): Promise<{ own?: FileEntry; inside: FileEntry[] }> {
  const entries: FileEntry[] = [];
  await visitFiles(restic, file, (entry) => entries.push(entry));
  const own = entries.find(({ path }) => path === file.path);
  if (!own && file.path) throw noSuchFile(file.path);
  return { own, inside: entries.filter((entry) => entry !== own) };
}

/** Restores the files into `FILES_PATH` below `target`. A share takes neither ACLs nor labels. */
export async function restoreFiles(
  restic: Restic,
  { id, target, isOnShare }: Pick<Backup, 'id'> & { target: string; isOnShare: boolean },
  { lockAs, progress }: { lockAs: string; progress: Progress },
): Promise<void> {
  const onJson = (json: unknown): void => {
    const status = statusSchema.safeParse(json).data;
    if (status)
      progress.report(
        `restoring: ${formatBytes(status.bytes_restored)} of ${formatBytes(status.total_bytes)}`,
      );
  };
  const onFileError = (path: string, message: string): void => {
    // A node with SELinux labels each new file, and lets nobody take that off.
    if (/xattr\.L?Remove .* security\.selinux/.test(message)) return;
    if (/no space left|quota/.test(message)) throw Object.assign(new Error(message), { code: 'ENOSPC' });
    if (!message.includes(target)) throw explainFailure(restic.repository, undefined, [message]);
    throw new Problem(
      'unsupported',
      `${quote(path.replace(FILES_PATH, ''))} cannot be restored: ${message.split(': ').at(-1)}`,
    );
  };
  const args = [
    'restore',
    id,
    '--json',
    '--retry-lock',
    '1h',
    '--sparse',
    '--target',
    target,
    '--include',
    FILES_PATH,
  ];
  const call = { signal: progress.signal, lockAs, isPatient: true, onJson, onFileError };
  // xfs lists an ACL under a second name, which restic would take for a stray attribute, and remove.
  const attributes = isOnShare ? ['--include-xattr', 'user.*'] : ['--exclude-xattr', 'trusted.SGI_ACL_*'];
  await restic.run([...args, ...attributes], call);
}
