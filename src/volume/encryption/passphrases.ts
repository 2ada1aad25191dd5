import { Problem } from '../../base/errors.ts';
import { Password } from '../../base/password.ts';
import { MissingKey, readValue, type SecretValues } from '../../share/credentials.ts';

export const KEY = 'encryptionKey';
export const PREVIOUS_KEY = 'previousEncryptionKey';
export const LONGHORN_KEY = 'CRYPTO_KEY_VALUE';
// cryptsetup takes no more at its prompt.
const MAX_BYTES = 511;

/** What a Secret has for encrypted volumes. */
export interface Passphrases {
  current: Password;
  /** While the passphrase is being changed, and for snapshots from before that. */
  previous?: Password;
  /** Where `current` is, for messages. */
  field: string;
}

/** Called only once a volume has turned out to be encrypted. It is given the Secret that the volume's record names. */
export type PassphraseReader = (recorded?: { namespace: string; name: string }) => Promise<Passphrases>;

export function parsePassphrases(secret: SecretValues | undefined): Passphrases {
  if (!secret) {
    throw new Problem(
      'invalid',
      `the volume is encrypted, and has no Secret: name one that has the passphrase in the key "${KEY}"`,
    );
  }
  const read = (key: string): string | undefined => readValue(secret, key, MAX_BYTES);
  const [own, longhorn, previous] = [read(KEY), read(LONGHORN_KEY), read(PREVIOUS_KEY)];
  if (own && longhorn && own !== longhorn)
    throw new Problem(
      'invalid',
      `the keys "${KEY}" and "${LONGHORN_KEY}" of ${secret.label} differ: remove one`,
    );
  const field = `key "${own || longhorn === undefined ? KEY : LONGHORN_KEY}" of ${secret.label}`;
  const current = own || (longhorn ?? own);
  if (current === undefined) throw new MissingKey(secret, KEY);
  if (!current.trim()) throw new Problem('invalid', `${field} is empty: put the passphrase there`);
  return {
    current: new Password(current),
    previous: previous && previous !== current ? new Password(previous) : undefined,
    field,
  };
}

export function wrongPassphrase({ field }: Passphrases, image: string): Problem {
  return new Problem(
    'invalid',
    `the passphrase in ${field} does not open ${image}: correct it, or add the one that does as the key "${PREVIOUS_KEY}"`,
  );
}
