// Has restic read a volume's content into the repository.
import * as z from 'zod';
import { messageOf, Problem } from '../base/errors.ts';
import { formatBytes } from '../base/quantity.ts';
import { quote } from '../base/text.ts';
import type { Progress } from '../base/time.ts';
import { RESERVED_PREFIX } from '../share/path.ts';
import { forget } from './prune.ts';
import type { Restic } from './restic.ts';
import { DEVICE_PATH, FILES_PATH, formatTags, shortId, type Labels } from './tags.ts';

/** A volume's content, which is mounted at `FILES_PATH` unless it is a raw block volume's. */
export interface Content {
  time: Date;
  devicePath?: string;
  /** Fails if what was read may not be of that instant. */
  confirm: () => Promise<void>;
}

export interface SaveJob {
  labels: Labels;
  /** The backup whose unchanged files need not be read. */
  parentId?: string;
  lockAs: string;
  progress: Progress;
}

export interface Saved {
  id: string;
  time: string;
  bytes: number;
  addedBytes: number;
}

const messageSchema = z.discriminatedUnion('message_type', [
  z.object({
    message_type: z.literal('status'),
    files_done: z.number().default(0),
    bytes_done: z.number().default(0),
  }),
  z.object({
    message_type: z.literal('summary'),
    snapshot_id: z.string().optional(),
    total_bytes_processed: z.number(),
    data_added_packed: z.number(),
  }),
]);

/** What restic has listed as a backup is taken out again if it turns out not to be whole. */
export async function saveBackup(restic: Restic, content: Content, job: SaveJob): Promise<Saved> {
  const { labels, lockAs, progress } = job;
  const time = content.time.toISOString().replace(/\.\d+/, '.000');
  let saved: Saved | undefined;
  const onJson = (json: unknown): void => {
    const message = messageSchema.safeParse(json).data;
    if (message?.message_type === 'status')
      progress.report(
        `backing up: ${message.files_done} files and ${formatBytes(message.bytes_done)} so far`,
      );
    else if (message?.snapshot_id)
      saved = {
        id: message.snapshot_id,
        time,
        bytes: message.total_bytes_processed,
        addedBytes: message.data_added_packed,
      };
  };
  const onFileError = (path: string, message: string): void => {
    // A directory volume has no instant, so its files come and go.
    if (labels.kind === 'directory' && path !== FILES_PATH && /no such file or directory/.test(message))
      return;
    throw new Problem(
      'damaged',
      `${quote(path.replace(FILES_PATH, '') || '/')} in the volume cannot be read: ${message.split(': ').at(-1)}`,
    );
  };
  try {
    const call = { signal: progress.signal, lockAs, isPatient: true, onJson, onFileError };
    await restic.run(argumentsFor(content, job), call).finally(content.confirm);
    return saved ?? (await Promise.reject(new Error('restic named no snapshot')));
  } catch (error) {
    if (saved) await withdraw(restic, saved, lockAs, error);
    throw error;
  }
}

function argumentsFor({ time, devicePath }: Content, { labels, parentId }: SaveJob): string[] {
  const common = [
    ...['backup', '--json', '--no-scan', '--retry-lock', '2m'],
    // The owner of an append-only server prunes by host, so each volume is one.
    ...['--host', labels.volume.split(' ')[0] ?? labels.pv],
    ...['--time', time.toISOString().slice(0, 19).replace('T', ' ')],
    ...formatTags(labels).map((tag) => `--tag=${tag}`),
    ...(parentId ? ['--parent', parentId] : ['--force']),
  ];
  if (devicePath)
    return [...common, '--stdin-filename', DEVICE_PATH, '--stdin-from-command', '--', 'cat', devicePath];
  // The kernel makes up the inode numbers of a share at each mount.
  const ofShare = ['--ignore-inode', '--exclude', `${FILES_PATH}/${RESERVED_PREFIX}-*`];
  return [...common, ...(labels.kind === 'directory' ? ofShare : []), FILES_PATH];
}

async function withdraw(restic: Restic, saved: Saved, lockAs: string, cause: unknown): Promise<void> {
  const call = { signal: new AbortController().signal, lockAs, waitFor: '24h' };
  if (await forget(restic, [saved], call).catch(() => false)) return;
  throw new Problem(
    'damaged',
    `${messageOf(cause)}. The backup ${shortId(saved)} may not be whole, and could not be removed: run \`restic forget\` on it`,
  );
}
