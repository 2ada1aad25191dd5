import { Command, Option } from 'commander';
import { Problem } from '../base/errors.ts';
import { formatBytes } from '../base/quantity.ts';
import { hasControlCharacter } from '../base/text.ts';
import { unattended } from '../base/time.ts';
import { backupsCalled, LATEST, listBackups, pickBackup } from '../backup/catalogue.ts';
import { getFromBackup, listInBackup } from '../backup/files.ts';
import type { Restic } from '../backup/restic.ts';
import type { Backup } from '../backup/tags.ts';
import { listFiles, writeFiles } from '../volume/files/browse.ts';
import { noFiles, parseFilePath, type FileEntry } from '../volume/files/entry.ts';
import { outputOption, printJson, printTable, scanning } from './support/output.ts';
import { PASSPHRASE_HELP, passphraseReader } from './support/passphrases.ts';
import {
  addRepositoryOptions,
  resolveRepository,
  useRepository,
  type RepositoryOptions,
} from './support/repository-options.ts';
import {
  addShareOptions,
  resolveShare,
  SOURCE_HELP,
  VOLUME_HELP,
  volumesOf,
  type ShareOptions,
} from './support/share-options.ts';
import { pickSnapshot, snapshotsCalled } from './support/snapshots.ts';

type Options = ShareOptions & RepositoryOptions & { snapshot?: string; backup?: string; output?: string };

/** What a verb does with each of the two. */
interface Readers<T> {
  snapshot: (root: string) => Promise<T>;
  backup: (restic: Restic, backup: Backup) => Promise<T>;
}

const STDOUT = 1;
const PATH_HELP = "from the volume's root";
const LETTERS = { file: '-', directory: 'd', link: 'l', special: 's' };
const { signal } = unattended;

export const command = new Command('files')
  .description('list and fetch the files in a snapshot or a backup')
  .addCommand(
    verb('ls', 'list a folder').argument('[path]', PATH_HELP, '/').addOption(outputOption()).action(list),
  )
  .addCommand(
    verb('get', 'write a file, or a folder as tar, to standard output')
      .argument('<path>', PATH_HELP)
      .action(get),
  );

function verb(name: string, description: string): Command {
  return (
    addRepositoryOptions(
      addShareOptions(new Command(name), `files ${name} loopnas default/photos 2030 --backup latest`),
    )
      .description(description)
      .argument('<source>', SOURCE_HELP)
      .argument('<volume>', VOLUME_HELP)
      .addOption(new Option('--snapshot <name>', `read this snapshot, or the ${LATEST}`).conflicts('backup'))
      .option('--backup <id>', `read this backup, or the ${LATEST}`)
      // A path may start with a dash. A mistyped flag is then one argument too many.
      .allowUnknownOption()
      .addHelpText('after', PASSPHRASE_HELP)
  );
}

async function list(source: string, volume: string, text: string, options: Options): Promise<void> {
  const path = parseFilePath(text);
  const entries = await read(source, volume, options, {
    snapshot: (root) => listFiles(root, path),
    backup: (restic, { id }) => listInBackup(restic, { id, path, signal }),
  });
  if (options.output === 'json') return printJson(entries);
  printTable([['MODE', 'OWNER', 'SIZE', 'MODIFIED', 'PATH'], ...entries.map(describe)]);
}

async function get(source: string, volume: string, text: string, options: Options): Promise<void> {
  const path = parseFilePath(text);
  await read(source, volume, options, {
    snapshot: (root) => writeFiles(root, path, STDOUT, signal),
    backup: (restic, { id }) => getFromBackup(restic, { id, path, signal }, STDOUT),
  });
}

async function read<T>(source: string, volume: string, options: Options, readers: Readers<T>): Promise<T> {
  const { snapshot, backup: id } = options;
  if (id !== undefined) {
    return useRepository(await resolveRepository(source, volume, options), async (restic) => {
      const backup = pickBackup(backupsCalled(await listBackups(restic, signal), volume), id);
      if (backup.kind === 'block') throw noFiles(volume);
      return readers.backup(restic, backup);
    });
  }
  if (snapshot === undefined)
    throw new Problem(
      'invalid',
      `say what to read: --snapshot NAME or --backup ID, either of which may be ${LATEST}`,
    );
  const named = await resolveShare(source, options);
  const volumes = volumesOf(named, 'files');
  const all = snapshotsCalled(
    await volumes.list(named.access, { ...scanning(), withSnapshots: true }),
    volume,
  ).filter(({ isWhole }) => isWhole);
  const name =
    snapshot === LATEST && !all.some((one) => one.name === LATEST) ? (all.at(-1)?.name ?? LATEST) : snapshot;
  return volumes.readSnapshotFiles(
    named.access,
    pickSnapshot(all, volume, name),
    passphraseReader(named, options),
    readers.snapshot,
  );
}

function describe({ path, type, mode, uid, gid, sizeBytes, modifiedAt }: FileEntry): string[] {
  // A name could otherwise send commands to the terminal.
  const name = hasControlCharacter(path) ? JSON.stringify(path).replace(/\p{Cc}/gu, '?') : path;
  const size = type === 'file' ? formatBytes(sizeBytes) : '-';
  return [
    `${LETTERS[type]}${mode.toString(8).padStart(4, '0')}`,
    `${uid}:${gid}`,
    size,
    modifiedAt.replace(/\.\d+/, ''),
    name,
  ];
}
