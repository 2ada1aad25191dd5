import * as z from 'zod';
import { Problem } from '../base/errors.ts';
import { Password } from '../base/password.ts';
import { hasControlCharacter, limitLength, quote } from '../base/text.ts';
import type { KerberosLogin } from './kerberos/login.ts';
import { looksLikeKeytab } from './kerberos/principals.ts';

// The kernel takes no longer value for a mount parameter.
const MAX_VALUE_BYTES = 255;
// What decoding leaves of other encodings: U+FFFD for a bad byte, and the zeros of UTF-16.
const NOT_UTF8 = /[\uFFFD\0]/;

export interface Account {
  username?: string;
  domain?: string;
}

/** With no username this is a guest. */
export interface Credentials extends Account {
  password: Password;
  kerberos?: KerberosLogin;
}

/** The keys of a Secret that make a login. */
export const LOGIN_KEYS = /^(username|password|domain|keytab|kdc|krb5cc_\d+)$/i;

export const secretValuesSchema = z.object({
  label: z.string(),
  values: z.record(z.string(), z.string()),
  /** It has only passphrases, and the volume has no login. */
  isGuest: z.boolean().optional(),
});

/** The decoded values of a Secret, and what to call it in a message. */
export type SecretValues = z.infer<typeof secretValuesSchema>;

/** A Secret's key is missing. Callers that know the Secret's name can add the command that mends it. */
export class MissingKey extends Problem {
  readonly key: string;

  constructor(secret: SecretValues, key: string) {
    const present = Object.keys(secret.values).slice(0, 8).map(quote).join(', ') || 'none';
    super('invalid', `${secret.label} has no key "${key}" (its keys: ${present}): add it`);
    this.key = key;
  }
}

export const GUEST: Credentials = { password: new Password('') };

/** Whether a Secret with these keys is meant to log in, and not only to hold something else. */
export function namesLogin(keys: string[]): boolean {
  return keys.some((key) => LOGIN_KEYS.test(key) && !/^(domain|kdc)$/i.test(key));
}

export function hasLogin(secret: SecretValues | undefined): boolean {
  return Boolean(
    secret && readValue(secret, 'username')?.trim() && readValue(secret, 'password') !== undefined,
  );
}

/** `fallback` is the account named in the source or the mount options. */
export function parseCredentials(secret: SecretValues | undefined, fallback: Account = {}): Credentials {
  if (!secret || secret.isGuest)
    return { ...splitUsername(fallback.username ?? '', fallback.domain), password: new Password('') };
  const username = readValue(secret, 'username')?.trim() || fallback.username;
  const password = readValue(secret, 'password');
  if (username === undefined) throw new MissingKey(secret, 'username');
  if (password === undefined && 'keytab' in secret.values)
    throw new Problem(
      'invalid',
      `${secret.label} has a keytab and no password: add the mount option sec=krb5`,
    );
  if (password === undefined) throw new MissingKey(secret, 'password');
  const domain = readValue(secret, 'domain')?.trim() || fallback.domain;
  return { ...splitUsername(username, domain), password: new Password(password) };
}

/** Decodes the `data` of a Secret. A keytab is not text, so it stays in base64. */
export function decodeSecret(data: Record<string, string>): Record<string, string> {
  return Object.fromEntries(
    Object.entries(data).map(([key, base64]) => {
      const bytes = Buffer.from(base64, 'base64');
      return [key, /^keytab$/i.test(key) && looksLikeKeytab(bytes) ? base64 : decodeText(bytes)];
    }),
  );
}

const FILE_KEYS = Object.entries({
  username: /^user(name)?$/i,
  password: /^pass(word)?$/i,
  domain: /^(dom(ain)?|workgroup)$/i,
  keytab: /^keytab$/i,
  kdc: /^kdc$/i,
  encryptionKey: /^encryptionKey$/i,
  previousEncryptionKey: /^previousEncryptionKey$/i,
});

/**
 * Reads the `key=value` lines that mount.cifs takes, and those of a volume's passphrases. All after the `=`
 * is the value. A message names a line by its number alone, since any of it may be a password.
 */
export function parseCredentialsFile(bytes: Buffer, label = 'the credentials file'): Record<string, string> {
  const values: Record<string, string> = {};
  const refuse = (index: number, fault: string): never => {
    throw new Problem('invalid', `line ${index + 1} of ${label} ${fault}`);
  };
  if (bytes.includes(0))
    throw new Problem('invalid', `${label} is not UTF-8, and may be UTF-16: save the file as UTF-8`);
  const lines = decodeText(bytes).split(/\r\n?|\n/);
  let firstUnknown: number | undefined;
  for (const [index, line] of lines.entries()) {
    const [, typed = '', gap, rest = ''] = /^\s*(\w+)(\s*)=(.*)$/s.exec(line) ?? [];
    const [key] = FILE_KEYS.find(([, pattern]) => pattern.test(typed)) ?? [];
    if (!key) {
      if (/^\s*[^\s#;]/.test(line)) firstUnknown ??= index;
      continue;
    }
    // smbclient's files have `key = value`.
    const value = gap ? rest.trimStart() : rest;
    if (NOT_UTF8.test(value)) refuse(index, `is not UTF-8 after ${key}=: save the file as UTF-8`);
    if (key === 'username' && !value.trim())
      refuse(index, 'has an empty username=: write the name there, or leave out the file to be a guest');
    values[key] = value;
  }
  // Like mount.cifs, this passes over other lines, unless one may have been meant as the login.
  if (firstUnknown !== undefined && !('username' in values && ('password' in values || 'keytab' in values)))
    refuse(
      firstUnknown,
      'does not start with username=, password= or domain=: correct it, and save the file as UTF-8',
    );
  return values;
}

/**
 * Reads UTF-8, less a BOM. Bad bytes become U+FFFD, and are refused only in a value that is used: a Secret
 * may have binary keys for other programs, and a file may have a comment in another encoding.
 */
function decodeText(bytes: Buffer): string {
  return new TextDecoder().decode(bytes);
}

/** A key's one line of text, without the line ending that an editor or `echo` adds. */
export function readValue(secret: SecretValues, key: string, maxBytes = MAX_VALUE_BYTES): string | undefined {
  const raw =
    secret.values[key] ??
    Object.entries(secret.values).find(([name]) => name.toLowerCase() === key.toLowerCase())?.[1];
  if (raw === undefined) return undefined;
  const field = `key "${key}" of ${secret.label}`;
  const value = raw.replace(/^\uFEFF/, '').replace(/[\r\n]{1,16}$/, '');
  if (NOT_UTF8.test(value)) throw new Problem('invalid', `${field} is not UTF-8: store it again in UTF-8`);
  limitLength(field, value, maxBytes);
  if (hasControlCharacter(value.replaceAll('\t', ''))) {
    throw new Problem(
      'invalid',
      `${field} contains a control character or a second line: store the bare value`,
    );
  }
  return value;
}

export function splitUsername(text: string, domain: string | undefined): Account {
  const [, prefix, name] = /^([^\\/]+)[\\/]+(.+)$/.exec(text) ?? [];
  const account = { username: name ?? text, domain: prefix ?? domain };
  if (!account.username) return {};
  return account.domain ? account : { username: account.username };
}
