import { Command } from 'commander';
import { Problem } from '../base/errors.ts';
import type { MountedShare } from '../share/pool.ts';
import { findByName } from '../volume/catalogue.ts';
import { KEY, PREVIOUS_KEY, type PassphraseReader } from '../volume/encryption/passphrases.ts';
import { rekeyImage } from '../volume/encryption/rekey.ts';
import { withImage } from '../volume/fencing/lock.ts';
import { InUse } from '../volume/fencing/protocol.ts';
import { listSnapshotsOf } from '../volume/snapshots/store.ts';
import { showProgress, warn } from './support/output.ts';
import { PASSPHRASE_HELP, passphraseReader } from './support/passphrases.ts';
import {
  addShareOptions,
  operator,
  resolveShare,
  SOURCE_HELP,
  useShare,
  VOLUME_HELP,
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
  .action(async (source: string, volume: string, options: ShareOptions) => {
    const named = await resolveShare(source, options);
    await useShare(named, (mounted) => rekey(mounted, volume, passphraseReader(named, options)));
  });

async function rekey(
  mounted: MountedShare,
  volume: string,
  readPassphrases: PassphraseReader,
): Promise<void> {
  const { share } = mounted;
  const progress = showProgress();
  const refusal = (): Problem =>
    new Problem('invalid', `${volume} is not encrypted, so it has no passphrase`);
  const { path: folder, record } = await findByName(share, volume, { progress, warn });
  if (!record.encryption) throw refusal();
  const passphrases = await readPassphrases(record.secret);
  if (!passphrases.previous) {
    throw new Problem(
      'invalid',
      `there is nothing to change from: put the new passphrase in ${passphrases.field}, and the old one beside it as "${PREVIOUS_KEY}"`,
    );
  }
  const lock = { requester: operator('rekey'), mode: 'write', progress } as const;
  const hasChanged = await withImage(mounted, folder, lock, ({ file }) =>
    rekeyImage(file, share.describe(folder), passphrases),
  ).catch((error: unknown) => {
    if (!(error instanceof InUse)) throw error;
    throw new Problem('busy', `${volume} is in use by ${error.holders}: stop its pods, then run this again`);
  });
  console.log(
    hasChanged ? `changed the passphrase of ${volume}` : `${volume} has the new passphrase already`,
  );

  const count = (await listSnapshotsOf(share, folder, record)).length;
  if (count > 0)
    console.log(
      `Its snapshots (${count}) keep the passphrase of their time: keep "${PREVIOUS_KEY}" while you may need them.`,
    );
}
