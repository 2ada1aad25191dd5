import { Problem } from '../../base/errors.ts';
import { passphrasesIn } from '../../controller/secrets.ts';
import { hasCluster, KubeClient } from '../../kube/client.ts';
import {
  KEY,
  parsePassphrases,
  PREVIOUS_KEY,
  type PassphraseReader,
} from '../../volume/encryption/passphrases.ts';
import type { NamedShare, ShareOptions } from './share-options.ts';

export const PASSPHRASE_HELP = `
An encrypted volume's passphrase is the key ${KEY} of its Secret, or of the one in --secret.
With no cluster, it is the line ${KEY}= of --credentials, or LOOPNAS_ENCRYPTION_KEY.`;

/** Takes the passphrases from the credentials file, the environment, --secret, the volume's Secret or the class's, in that order. */
export function passphraseReader({ login, secret }: NamedShare, options: ShareOptions): PassphraseReader {
  return async (recorded) => {
    if (login && KEY in login.values) return parsePassphrases(login);
    const { LOOPNAS_ENCRYPTION_KEY: current, LOOPNAS_PREVIOUS_ENCRYPTION_KEY: previous = '' } = process.env;
    if (current !== undefined)
      return parsePassphrases({
        label: 'the LOOPNAS_ environment',
        values: { [KEY]: current, [PREVIOUS_KEY]: previous },
      });
    const reference = options.secret === undefined ? (recorded ?? secret) : secret;
    if (reference && hasCluster()) return passphrasesIn(new KubeClient(), reference);
    throw new Problem(
      'invalid',
      `the image is encrypted: give its passphrase with --secret, as the line ${KEY}= of --credentials, or in LOOPNAS_ENCRYPTION_KEY`,
    );
  };
}
