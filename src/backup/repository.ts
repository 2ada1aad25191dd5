// Reads the Secret of a restic repository. A tenant may have written it, and restic runs as root. So only listed
// keys reach restic, and only back ends that neither read this machine's files nor run its programs.
import { createHash } from 'node:crypto';
import { Problem } from '../base/errors.ts';
import { quote } from '../base/text.ts';
import { directoryAccess, type ShareAccess } from '../share/access.ts';
import { MissingKey, namesLogin, readValue, type SecretValues } from '../share/credentials.ts';
import { parseMountOptions } from '../share/options.ts';
import { formatSource, parseSource } from '../share/source.ts';

export const LOCATION = 'RESTIC_REPOSITORY';
export const PASSWORD = 'RESTIC_PASSWORD';
const [SSH_KEY, KNOWN_HOSTS] = ['SSH_PRIVATE_KEY', 'SSH_KNOWN_HOSTS'];

const MAX_VALUE_BYTES = 8192;
const BACK_ENDS = /^(s3|rest|sftp|b2|azure|gs|swift):/;
const SSH_HOST = String.raw`(\w[\w.-]*@)?(\w[\w.-]*|\[[\da-f:]+\])`;
const SFTP = new RegExp(String.raw`^sftp:(//${SSH_HOST}(:\d+)?/|${SSH_HOST}:)`, 'i');
const VARIABLES = new RegExp(
  `^(${[
    'RESTIC_(COMPRESSION|PACK_SIZE|READ_CONCURRENCY|KEY_HINT|REST_USERNAME|REST_PASSWORD)',
    'RESTIC_AWS_ASSUME_ROLE_(ARN|SESSION_NAME|EXTERNAL_ID|REGION)',
    'AWS_(ACCESS_KEY_ID|SECRET_ACCESS_KEY|SESSION_TOKEN|DEFAULT_REGION)',
    'B2_ACCOUNT_(ID|KEY)',
    'AZURE_(ACCOUNT_NAME|ACCOUNT_KEY|ACCOUNT_SAS|ENDPOINT_SUFFIX)',
    'GOOGLE_(PROJECT_ID|ACCESS_TOKEN)',
    'ST_(AUTH|USER|KEY)',
    'OS_[A-Z_]+',
    '(HTTPS?|NO)_PROXY',
  ].join('|')})$`,
);
/** The keys whose value is a whole file, and the variable that tells restic where that is. */
const FILES = { 'ca.crt': 'RESTIC_CACERT', GOOGLE_APPLICATION_CREDENTIALS: 'GOOGLE_APPLICATION_CREDENTIALS' };
/** With none of its keys, each of these back ends would log in as the node. */
const LOGINS: Record<string, string[]> = {
  s3: ['AWS_ACCESS_KEY_ID'],
  azure: ['AZURE_ACCOUNT_KEY', 'AZURE_ACCOUNT_SAS'],
  gs: ['GOOGLE_APPLICATION_CREDENTIALS', 'GOOGLE_ACCESS_TOKEN'],
};

export interface Repository {
  /** The same for all Secrets with one location. */
  id: string;
  /** Its location with no login, for messages. */
  label: string;
  secret: SecretValues;
  variables: Record<string, string>;
  /** The content of each file, by the variable that is to hold its path. */
  files: Record<string, string>;
  ssh?: { key: string; knownHosts: string };
  /** Set if it is on an SMB share. */
  access?: ShareAccess;
}

export function parseRepository(secret: SecretValues): Repository {
  const read = (key: string): string => {
    const value = readValue(secret, key, MAX_VALUE_BYTES);
    if (value === undefined) throw new MissingKey(secret, key);
    if (value.trim()) return value;
    throw new Problem('invalid', `key "${key}" of ${secret.label} is empty: fill it in`);
  };
  const location = read(LOCATION).trim();
  const given = (key: string): boolean => Boolean(secret.values[key]?.trim());
  const variables = Object.keys(secret.values).filter((key) => VARIABLES.test(key) && given(key));
  const files = Object.entries(FILES).filter(([key]) => given(key));
  const backEnd = BACK_ENDS.exec(location)?.[1];
  const access = backEnd ? undefined : accessTo(location, secret);
  const label = access ? formatSource(access.source) : withoutLogin(location);
  const logins = LOGINS[backEnd ?? ''] ?? [];
  if (logins[0] && !logins.some(given)) throw new MissingKey(secret, logins[0]);
  return {
    id: createHash('sha256').update(label.replace(/\/+$/, '')).digest('hex').slice(0, 12),
    label,
    secret,
    variables: {
      ...Object.fromEntries(variables.map((key) => [key, read(key)])),
      [LOCATION]: location,
      [PASSWORD]: read(PASSWORD),
    },
    files: Object.fromEntries(files.map(([key, variable]) => [variable, secret.values[key] ?? ''])),
    ssh: backEnd === 'sftp' ? sshLogin(location, secret) : undefined,
    access,
  };
}

/** Takes the repository's passwords out of what restic or a server has said. */
export function withoutSecrets({ variables }: Repository, text: string): string {
  return Object.entries(variables)
    .filter(([key, value]) => /PASSWORD|SECRET|TOKEN|KEY$|SAS$/.test(key) && value.length > 3)
    .reduce((rest, [, value]) => rest.replaceAll(value, '(hidden)'), text.replace(/\/\/\S*@/g, '//'));
}

function withoutLogin(location: string): string {
  return location.startsWith('sftp:') && !location.startsWith('sftp://')
    ? location
    : location.replace(/\/\/.*@/s, '//');
}

/** The mount is soft, so that a run ends when the server has gone. restic syncs each file, and repeats one that failed. */
function accessTo(location: string, secret: SecretValues): ShareAccess {
  const field = `key "${LOCATION}" of ${secret.label}`;
  if (!/^(\/\/|\\\\|smb:|cifs:)/i.test(location))
    throw new Problem(
      'invalid',
      `${field} is ${quote(location.replace(/^.*@/s, '…@'))}: start it with s3:, rest:, sftp:, b2:, azure:, gs: or swift:, or write //server/share/folder`,
    );
  const options = parseMountOptions(
    ['soft,nodfs,file_mode=0600,dir_mode=0700', readValue(secret, 'mountOptions', MAX_VALUE_BYTES) ?? ''],
    'directory',
  );
  const login = namesLogin(Object.keys(secret.values)) ? secret : undefined;
  return directoryAccess(parseSource(location, field), login, options, undefined);
}

function sshLogin(location: string, secret: SecretValues): Repository['ssh'] {
  if (!SFTP.test(location))
    throw new Problem(
      'invalid',
      `key "${LOCATION}" of ${secret.label} is no SFTP location: write sftp:user@host:/folder or sftp://user@host:port//folder, with no password`,
    );
  const read = (key: string, content: string): string => {
    const text = secret.values[key]?.replaceAll('\r', '').trim();
    if (text) return `${text}\n`;
    throw new Problem('invalid', `${secret.label} has no key "${key}": add it, with ${content}`);
  };
  return {
    key: read(SSH_KEY, 'a private key that has no passphrase'),
    knownHosts: read(KNOWN_HOSTS, 'what `ssh-keyscan HOST` prints'),
  };
}
