import { Command } from 'commander';
import { Problem } from '../base/errors.ts';
import { formatBytes } from '../base/quantity.ts';
import { formatReference } from '../base/reference.ts';
import { listTrash, usedBytesOf } from '../volume/trash/entries.ts';
import { entriesCalled, requireEntry } from '../volume/trash/names.ts';
import { kindOf } from '../volume/kinds/kind.ts';
import { formatAge } from '../status/words.ts';
import { outputOption, printJson, printTable, warn } from './support/output.ts';
import {
  addShareOptions,
  localOption,
  resolveShare,
  SOURCE_HELP,
  useShare,
  VOLUME_HELP,
  volumesOf,
  type ShareOptions,
} from './support/share-options.ts';

export const command = new Command('trash')
  .description('list or erase the deleted volumes that can still be brought back')
  .addCommand(
    addShareOptions(new Command('ls'), 'trash ls loopnas')
      .description('list the volumes in the trash, oldest first')
      .argument('<source>', SOURCE_HELP)
      .argument('[volume]', VOLUME_HELP)
      .addOption(localOption())
      .addOption(outputOption())
      .action(list),
  )
  .addCommand(
    addShareOptions(new Command('rm'), 'trash rm loopnas default/photos')
      .description(
        "erase a volume in the trash for good, or with no volume all of them. A volume's snapshots stay.",
      )
      .argument('<source>', SOURCE_HELP)
      .argument('[volume]', VOLUME_HELP)
      .action(remove),
  );

async function list(
  source: string,
  volume: string | undefined,
  options: ShareOptions & { output: string },
): Promise<void> {
  const rows = await useShare(await resolveShare(source, options), async ({ share }) => {
    const all = (await listTrash(share, ({ message }) => warn(message))).filter(({ isWhole }) => isWhole);
    return Promise.all(
      (volume === undefined ? all : entriesCalled(all, volume)).map(async (entry) => {
        const { record, deletedAt, expiresAt, folder } = entry;
        return {
          pvName: record.pvName,
          claim: record.claim ? formatReference(record.claim) : null,
          type: record.fsType ?? kindOf(record),
          sizeBytes: record.sizeBytes,
          // A directory would have to be walked.
          usedBytes: record.volumeType === 'image' ? await usedBytesOf(share, entry) : null,
          ...{ deletedAt, expiresAt, folder },
        };
      }),
    );
  });
  if (options.output === 'json') return printJson(rows);
  printTable([
    ['CLAIM', 'TYPE', 'SIZE', 'USED', 'DELETED', 'KEPT UNTIL', 'PV'],
    ...rows.map((row) => [
      row.claim ?? '-',
      row.type,
      formatBytes(row.sizeBytes),
      row.usedBytes === null ? '-' : formatBytes(row.usedBytes),
      `${formatAge(row.deletedAt)} ago`,
      row.expiresAt.replace(/:\d\d\.\d+Z$/, 'Z'),
      row.pvName,
    ]),
  ]);
}

async function remove(source: string, volume: string | undefined, options: ShareOptions): Promise<void> {
  // An empty variable in a script must not empty the whole trash.
  if (volume === '') throw new Problem('invalid', 'the volume is "": name one, or leave it out to erase all');
  const named = await resolveShare(source, options);
  const volumes = volumesOf(named, 'trash');
  const all = await volumes.listTrash(named.access, warn);
  const namesake = volume === undefined && all.find(({ record }) => record.claim?.name === source)?.record;
  if (namesake)
    throw new Problem(
      'invalid',
      `${source} is both a class and a claim in its trash: add ${namesake.pvName} to erase that one, or give the share's address to erase all`,
    );
  for (const entry of volume === undefined ? all : [requireEntry(all, volume)]) {
    const kept = await volumes.erase(named.access, entry);
    console.log(`erased ${entry.record.pvName}`);
    if (kept) warn(kept);
  }
}
