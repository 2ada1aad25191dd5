import { Command } from 'commander';
import { Problem } from '../base/errors.ts';
import { KEY, PREVIOUS_KEY } from '../volume/encryption/passphrases.ts';
import { InUse } from '../volume/fencing/protocol.ts';
import { passphraseSecretOf } from '../volume/format/record.ts';
import { scanning, showProgress } from './support/output.ts';
import { PASSPHRASE_HELP, passphraseReader } from './support/passphrases.ts';
import {
  addShareOptions,
  resolveShare,
  SOURCE_HELP,
  VOLUME_HELP,
  volumesOf,
  type ShareOptions,
} from './support/share-options.ts';

export const command = addShareOptions(new Command('rekey'), 'rekey loopnas default/photos')
  .summary("change an encrypted volume's passphrase")
  .description(
    `Change the passphrase of an encrypted volume that no pod uses, without rewriting its data. First put the new one in the key ${KEY} of its Secret, and the old one in ${PREVIOUS_KEY}. If it is interrupted, run it again.`,
  )
  .argument('<source>', SOURCE_HELP)
  .argument('<volume>', VOLUME_HELP)
  .addHelpText(
    'after',
    `${PASSPHRASE_HELP}\nThe old one is then the line ${PREVIOUS_KEY}=, or LOOPNAS_PREVIOUS_ENCRYPTION_KEY.`,
  )
  .action(run);

async function run(source: string, volume: string, options: ShareOptions): Promise<void> {
  const named = await resolveShare(source, options);
  const volumes = volumesOf(named, 'rekey');
  const found = await volumes.find(named.access, volume, scanning());
  if (!found.record.encryption)
    throw new Problem('invalid', `${volume} is not encrypted, so it has no passphrase`);
  const passphrases = await passphraseReader(named, options)(passphraseSecretOf(found.record));
  if (!passphrases.previous) {
    throw new Problem(
      'invalid',
      `there is nothing to change from: put the new passphrase in ${passphrases.field}, and the old one beside it as "${PREVIOUS_KEY}"`,
    );
  }
  const hasChanged = await volumes.rekey(found, passphrases, showProgress()).catch((error: unknown) => {
    if (!(error instanceof InUse)) throw error;
    throw new Problem('busy', `${volume} is in use by ${error.holders}: stop its pods, then run this again`);
  });
  console.log(
    hasChanged ? `changed the passphrase of ${volume}` : `${volume} has the new passphrase already`,
  );

  const count = (await volumes.listSnapshots(found)).snapshots.length;
  if (count > 0)
    console.log(
      `Its snapshots (${count}) keep the passphrase of their time: keep "${PREVIOUS_KEY}" while you may need them.`,
    );
}
