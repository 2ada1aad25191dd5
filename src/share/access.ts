import { ONE_CREDIT_BYTES } from '../linux/cifs-client.ts';
import type { MountParameter } from '../linux/mount.ts';
import { hasLogin, parseCredentials, type Credentials, type SecretValues } from './credentials.ts';
import { parseKerberosLogin } from './kerberos/login.ts';
import { valueOf, type MountOptions } from './options.ts';
import type { Source } from './source.ts';

/** All that decides what a share mount can reach and how it behaves. */
export interface ShareAccess {
  source: Source;
  credentials: Credentials;
  parameters: MountParameter[];
  /** Pods reach it only through latches, which hold and repeat what fails. So a new mount need not be `hard`. */
  isBehindLatch?: boolean;
  /** The options say `guest` beside a login, which may be a dummy. If the server refuses it, a guest's is tried. */
  mayBeGuest?: boolean;
  /** Chooses among the targets, if the source turns out to be a DFS link. Without it there must be only one. */
  pickTarget?: (targets: Source[]) => Promise<Source>;
  /** What is mounted in place of such a source. */
  target?: Source;
}

/**
 * For the mounts on which loopnas keeps images and its own files.
 *
 * The kernel does not repeat an SMB FLUSH that a reconnect interrupted, and ext4 takes the error as
 * fatal. Nor can a FLUSH tell that a server lost its cache in between. So every file is opened
 * write-through (see Share), which leaves nothing to flush, and `nostrictsync` sends none.
 */
const STORAGE_PARAMETERS: MountParameter[] = [
  ['hard', true],
  ['echo_interval', '5'],
  ['nostrictsync', true],
  // Nothing is cached, since every file is opened for direct I/O. Older kernels then copy a write
  // into one request, where with `strict` they send one for each run of adjacent pages.
  ['cache', 'loose'],
  ['actimeo', '0'],
  ['closetimeo', '0'],
  ['nohandlecache', true],
  // A clustered server would keep a dead node's handle, and its lock, for up to 16 minutes.
  ['nopersistenthandles', true],
  // With the server's inode numbers, a fenced handle and a new one would share an inode.
  ['noserverino', true],
  ['nounix', true],
  // See dfs.ts.
  ['nodfs', true],
  ['iocharset', 'utf8'],
  ['dir_mode', '0700'],
  ['file_mode', '0600'],
];

const DIRECTORY_DEFAULTS: MountParameter[] = [
  ['hard', true],
  ['echo_interval', '5'],
  // Servers reuse the inode number of a deleted file, and the client then mixes the two up.
  ['noserverino', true],
  ['iocharset', 'utf8'],
];

/** Access for loopnas's own work. Of a directory volume's options it takes those that reach the server. */
export function storageAccess(
  source: Source,
  secret: SecretValues | undefined,
  options: MountOptions,
): ShareAccess {
  // A smaller wsize would only slow writes down.
  const connection = options.connection.filter(
    ([name, value]) => name !== 'wsize' || Number(value) >= ONE_CREDIT_BYTES,
  );
  return buildAccess(source, secret, options, [...connection, ...STORAGE_PARAMETERS]);
}

/** Access for a folder that pods use directly. */
export function directoryAccess(
  source: Source,
  secret: SecretValues | undefined,
  options: MountOptions,
  fsGroup: number | undefined,
): ShareAccess {
  const group: MountParameter[] = fsGroup === undefined ? [] : [['gid', String(fsGroup)]];
  const chosen = [...group, ...options.connection, ...options.share];
  // With no owner named, any user of any pod may write, as on an image volume.
  const mode = (valueOf(chosen, 'uid') ?? valueOf(chosen, 'gid')) ? '0775' : '0777';
  const isForGroup = fsGroup !== undefined && valueOf(chosen, 'gid') === String(fsGroup);
  return buildAccess(source, secret, options, [
    ...DIRECTORY_DEFAULTS,
    ['dir_mode', mode],
    ['file_mode', mode],
    ...(isForGroup ? chosen.map(withGroupAccess) : chosen),
  ]);
}

/** fsGroup promises that its group can write, whatever the modes in the options. */
function withGroupAccess([name, value]: MountParameter): MountParameter {
  if (!name.endsWith('_mode')) return [name, value];
  const mode = parseInt(String(value), 8);
  const ownerMayRun = mode & 0o100 || name === 'dir_mode';
  return [name, `0${(mode | (ownerMayRun ? 0o070 : 0o060)).toString(8)}`];
}

/** The same login, for the whole share. */
export function rootAccess(access: ShareAccess): ShareAccess {
  return accessAt(access, { ...access.source, folder: '' });
}

/** The same login, for another source. */
export function accessAt(access: ShareAccess, source: Source): ShareAccess {
  return { ...access, source, pickTarget: undefined, target: undefined };
}

export function usesKerberos(parameters: MountParameter[]): boolean {
  return String(valueOf(parameters, 'sec')).startsWith('krb5');
}

function buildAccess(
  source: Source,
  secret: SecretValues | undefined,
  options: MountOptions,
  parameters: MountParameter[],
): ShareAccess {
  const { username, domain, ...location } = source;
  const port = location.port ?? Number(valueOf(parameters, 'port') ?? 445);
  const account = { username, domain, ...options.account };
  const isKerberos = usesKerberos(parameters);
  const saysGuest = Boolean(valueOf(parameters, 'guest')) && !isKerberos;
  const isGuest = valueOf(parameters, 'sec') === 'none' || (saysGuest && !hasLogin(secret));
  const taken = ['port', 'guest', ...(isKerberos ? ['cruid', 'upcall_target'] : [])];
  return {
    ...(saysGuest && !isGuest && { mayBeGuest: true }),
    source: port === 445 ? location : { ...location, port },
    credentials: isKerberos
      ? parseKerberosLogin(secret, account, valueOf(parameters, 'cruid')?.toString())
      : parseCredentials(isGuest ? undefined : secret, account),
    parameters: parameters.filter(
      ([name], index) =>
        !taken.includes(name) && parameters.findLastIndex(([other]) => other === name) === index,
    ),
  };
}
