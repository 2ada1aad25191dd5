// What a Secret gives for `sec=krb5`: a keytab, a password, or the tickets that csi-driver-smb takes.
import { Problem } from '../../base/errors.ts';
import { Password } from '../../base/password.ts';
import { limitLength, quote } from '../../base/text.ts';
import {
  MissingKey,
  readValue,
  splitUsername,
  type Account,
  type Credentials,
  type SecretValues,
} from '../credentials.ts';
import { formatPrincipal, principalOfCache, principalsInKeytab, type Principal } from './principals.ts';

export interface KerberosLogin {
  /** What the credentials' `password` is. A keytab and a cache are in base64. */
  kind: 'keytab' | 'password' | 'cache';
  /** Undefined if the host or the server's name must tell. */
  realm?: string;
  /** Each is a host, and maybe a port. With none, the host or DNS must tell. */
  kdcs: string[];
}

export type KerberosCredentials = Required<Pick<Credentials, 'username' | 'password' | 'kerberos'>> & Account;

export function isKerberos(credentials: Credentials): credentials is KerberosCredentials {
  return credentials.kerberos !== undefined;
}

const MAX_FILE_BYTES = 262_144;
// These go into krb5.conf, into arguments and into the kernel's request for a ticket, none of which has any quoting.
const NAME = /^[\p{L}\p{N}_][\p{L}\p{N}_.$/+ -]{0,200}$/u;
export const REALM = /^\w[\w.-]{0,200}$/;
export const KDC = /^(\w[\w.-]{0,252}|\[[\da-f:]{2,45}\])(:\d{1,5})?$/i;

/** `fallback` is the account named in the source or the mount options. `cruid` chooses among caches. */
export function parseKerberosLogin(
  secret: SecretValues | undefined,
  fallback: Account,
  cruid: string | undefined,
): KerberosCredentials {
  if (!secret || secret.isGuest)
    throw new Problem(
      'invalid',
      'mount option sec=krb5 needs a login: name a Secret that has a username, and a keytab or a password',
    );
  const username = readValue(secret, 'username')?.trim() || fallback.username;
  const domain = readValue(secret, 'domain')?.trim() || fallback.domain;
  const { kind, key, name, realm } =
    fromKeytab(secret, username) ?? fromCache(secret, cruid) ?? fromPassword(secret, username, domain);
  if (!NAME.test(name))
    throw new Problem(
      'invalid',
      `the user in ${secret.label} is ${quote(name)}: for Kerberos, use letters, digits, spaces and _ . $ / + -`,
    );
  if (realm !== undefined && !REALM.test(realm))
    throw new Problem('invalid', `the realm in ${secret.label} is ${quote(realm)}: write it as EXAMPLE.ORG`);
  return { username: name, password: new Password(key), kerberos: { kind, realm, kdcs: readKdcs(secret) } };
}

type Found = Pick<KerberosLogin, 'kind' | 'realm'> & { name: string; key: string };

function fromKeytab(secret: SecretValues, username: string | undefined): Found | undefined {
  const field = Object.keys(secret.values).find((key) => key.toLowerCase() === 'keytab');
  if (!field) return undefined;
  const bytes = readFile(secret, field);
  const principals = principalsInKeytab(bytes);
  if (!principals?.length)
    throw new Problem(
      'invalid',
      `key "${field}" of ${secret.label} is not a whole keytab: store it with --from-file=keytab=FILE`,
    );
  if (!username && principals.length > 1) throw new MissingKey(secret, 'username');
  const principal = username ? findUser(principals, username) : principals[0];
  if (principal) return { kind: 'keytab', key: bytes.toString('base64'), ...principal };
  const present = principals.slice(0, 4).map(formatPrincipal).map(quote).join(', ');
  throw new Problem(
    'invalid',
    `the keytab in ${secret.label} has no key for the username ${quote(username ?? '')}, only for ${present}: correct one of them`,
  );
}

/** Active Directory takes no notice of case, and a keytab does. */
function findUser(principals: Principal[], username: string): Principal | undefined {
  for (const fold of [String, (text: string): string => text.toLowerCase()]) {
    const names = [username, splitUsername(username, undefined).username ?? ''].map((name) => fold(name));
    for (const name of names) {
      const found = principals.find((one) => [fold(one.name), fold(formatPrincipal(one))].includes(name));
      if (found) return found;
    }
  }
  return undefined;
}

function fromCache(secret: SecretValues, cruid: string | undefined): Found | undefined {
  const fields = Object.keys(secret.values).filter((key) => /^krb5cc_\d+$/.test(key));
  if (fields.length === 0) return undefined;
  const field = cruid === undefined && fields.length === 1 ? fields[0] : `krb5cc_${cruid ?? 0}`;
  if (!field || !fields.includes(field))
    throw new Problem(
      'invalid',
      `${secret.label} has no key "${field}", only ${fields.slice(0, 4).join(', ')}: set the mount option cruid to the number of one`,
    );
  const bytes = readFile(secret, field);
  const principal = principalOfCache(bytes);
  if (principal) return { kind: 'cache', key: bytes.toString('base64'), ...principal };
  throw new Problem(
    'invalid',
    `key "${field}" of ${secret.label} is not a credential cache: store what \`base64 -w 0\` makes of the file`,
  );
}

function fromPassword(secret: SecretValues, username: string | undefined, domain: string | undefined): Found {
  const key = readValue(secret, 'password');
  if (!username) throw new MissingKey(secret, 'username');
  if (key === undefined) throw new MissingKey(secret, 'password');
  const [, name, realm] = /^([^\\]+)@([^@]+)$/.exec(username) ?? [];
  if (name) return { kind: 'password', key, name, realm: realm?.toUpperCase() };
  const account = splitUsername(username, domain);
  // A name with no dot is Windows's short one for the domain, which is not its realm.
  const dotted = [account.domain, domain].find((one) => one?.includes('.'));
  return { kind: 'password', key, name: account.username ?? '', realm: dotted?.toUpperCase() };
}

function readFile({ values, label }: SecretValues, field: string): Buffer {
  const text = values[field] ?? '';
  limitLength(`key "${field}" of ${label}`, text, MAX_FILE_BYTES);
  return Buffer.from(text, 'base64');
}

function readKdcs(secret: SecretValues): string[] {
  const kdcs = (readValue(secret, 'kdc') ?? '').split(/[\s,]+/).filter(Boolean);
  const bad = kdcs.find((kdc) => !KDC.test(kdc));
  if (bad === undefined) return kdcs;
  throw new Problem(
    'invalid',
    `key "kdc" of ${secret.label} has ${quote(bad)}: write hosts such as dc1.example.org, dc2.example.org:88`,
  );
}
