import { Command } from 'commander';
import { parseFolder } from '../share/path.ts';
import { outputOption, printJson, showProgress } from './support/output.ts';
import { PASSPHRASE_HELP, passphraseReader } from './support/passphrases.ts';
import {
  addShareOptions,
  resolveShare,
  SOURCE_HELP,
  volumesOf,
  type ShareOptions,
} from './support/share-options.ts';

const EXIT_DAMAGED = 2;

export const command = addShareOptions(new Command('fsck'), 'fsck loopnas pvc-1234')
  .summary('check or repair a volume that is not in use')
  .description(
    'Check or repair a volume that no pod uses, under its lock. Exits with 0 if it is clean or repaired, 2 if it is damaged, and 1 if it could not be checked.',
  )
  .argument('<source>', SOURCE_HELP)
  .argument('<folder>', "the volume's folder, as `loopnas ls` shows it")
  .option('--repair', 'make every repair that the tool suggests; copy the image first')
  .addOption(outputOption('text'))
  .addHelpText('after', PASSPHRASE_HELP)
  .action(run);

async function run(
  source: string,
  folder: string,
  options: ShareOptions & { output: string; repair?: boolean },
): Promise<void> {
  const path = parseFolder('the folder', folder);
  const named = await resolveShare(source, options);
  const job = {
    readPassphrases: passphraseReader(named, options),
    repair: options.repair ?? false,
    live: options.output !== 'json',
    progress: showProgress(),
  };
  const result = await volumesOf(named, 'fsck').check(named.access, path, job);
  const isDamaged = result.state === 'damaged';
  if (options.output === 'json') printJson({ folder: path, ...result });
  else
    console.log(
      `${path}: ${result.state}${isDamaged && !job.repair ? '. Copy the image on the server, then run this again with --repair' : ''}`,
    );
  if (isDamaged) process.exitCode = EXIT_DAMAGED;
}
