import { codeOf, hasCode, Problem, type ProblemKind } from '../base/errors.ts';
import { RejectedParameter } from '../linux/mount.ts';
import { usesKerberos, type ShareAccess } from './access.ts';
import { valueOf } from './options.ts';
import { formatSource } from './source.ts';

interface Facts {
  source: string;
  /** The file or folder that the call was about, or else the source. */
  path: string;
  code: string;
  host: string;
  port: number;
  share: string;
  requester: string;
  dialect: string;
  kerberos: boolean;
}

type Advice = [codes: string, kind: ProblemKind, say: (facts: Facts) => string];

const DFS_NEEDS = 'Set source to the link itself, or to the server that holds the files';

const away: Advice = [
  'EHOSTUNREACH ENETUNREACH ETIMEDOUT EINPROGRESS EHOSTDOWN EAGAIN ECONNRESET ECONNABORTED ENOTCONN',
  'unreachable',
  (f) =>
    `the server ${f.host} does not answer on port ${f.port}: check that it is running and that no firewall is in the way`,
];

const whileMounting: Advice[] = [
  [
    'ENOTFOUND ENODATA EAI_AGAIN EAI_FAIL',
    'unreachable',
    (f) => `the host name "${f.host}" is unknown to DNS: check its spelling, or use the IP address`,
  ],
  [
    'ECONNREFUSED',
    'unreachable',
    (f) => `${f.host} refuses connections on port ${f.port}: start its SMB server, or correct the port`,
  ],
  [
    'EACCES',
    'denied',
    (f) =>
      f.kerberos
        ? `${f.source} refused the Kerberos ticket of ${f.requester}: check that this user may use the share, that the clocks of the node and the server are right, and that the server's own key is the one that the KDC has`
        : `${f.source} refused the login of ${f.requester}: check the username, password and domain in the Secret, and that this user may use the share, from this node's address too`,
  ],
  [
    'EKEYEXPIRED EKEYREVOKED',
    'denied',
    (f) =>
      `the account of ${f.requester} on ${f.host} is expired, disabled or locked: renew it on the server`,
  ],
  ['ENOENT ENXIO', 'missing', (f) => `${f.host} has no share named "${f.share}": check the name in source`],
  ['ENOTDIR', 'invalid', (f) => `${f.source} is a file or a link, not a folder: correct source`],
  [
    'ENOTSUP',
    'unsupported',
    (f) =>
      `${f.host} and this node have no SMB dialect or security setting in common (offered: ${f.dialect}): change vers= or seal in mountOptions, or enable SMB 3 on the server`,
  ],
  [
    'ENOKEY EREMOTE ELOOP',
    'unsupported',
    (f) =>
      f.kerberos
        ? `the kernel did not get the Kerberos ticket for ${f.source}: check that the host's request-key may run /etc/request-key.d/loopnas.sh, and that no other rule there takes cifs.spnego first`
        : `${f.source} is a DFS referral that cannot be followed. ${DFS_NEEDS}`,
  ],
  [
    'EIO',
    'unreachable',
    (f) =>
      `mounting ${f.source} failed with EIO: \`dmesg\` on the node has the reason${f.kerberos ? '' : '. If that is STATUS_NTLM_BLOCKED, the server takes only Kerberos: add the mount option sec=krb5'}`,
  ],
  [
    'ENODEV',
    'unsupported',
    () =>
      "this host's kernel has no cifs module: install the package that has it (on Ubuntu, linux-modules-extra) and run `modprobe cifs`",
  ],
  [
    'ELIBACC',
    'unsupported',
    () =>
      "this host's kernel lacks a module that SMB needs, usually nls_utf8: install its extra modules (on Ubuntu, linux-modules-extra)",
  ],
  [
    'EAGAIN EREMOTEIO',
    'unreachable',
    (f) =>
      `${f.host} turns the connection away: it is restarting, or has as many as it allows. Each node needs one for each source, and now and then a second (smb.conf: max connections)`,
  ],
  [
    'EPERM ENOSYS',
    'unsupported',
    () => 'this process may not mount: run it as root or in a privileged container, on Linux 5.15 or later',
  ],
  away,
];

const whileUsing: Advice[] = [
  ['ENOSPC EDQUOT', 'full', (f) => `the share ${f.source} is full: free some space on the server`],
  ['EFBIG', 'range', (f) => `the disk behind ${f.source} cannot hold a file that large: ask for less`],
  [
    'EACCES EROFS EPERM',
    'denied',
    (f) =>
      `${f.source} is read-only for ${f.requester}, or the permissions of ${f.path} forbid this: give that user write access on the server (smb.conf: read only = no)`,
  ],
  [
    'ELOOP',
    'invalid',
    (f) =>
      `the path below ${f.source} contains a symbolic link, which loopnas does not follow: name the real folder`,
  ],
  ['ENOTDIR', 'invalid', (f) => `the path below ${f.source} runs through a file: choose another folder`],
  [
    'EREMOTE ENOKEY',
    'unsupported',
    (f) => `the path below ${f.source} is a DFS referral that cannot be followed. ${DFS_NEEDS}`,
  ],
  away,
];

/** These codes have other meanings where a call is not about a path on the share. */
const aboutPath: Advice[] = [
  [
    'EXDEV',
    'unsupported',
    (f) =>
      `the server cannot rename a file to ${f.path}, which is on another of its disks or datasets: keep the source on one. On mergerfs, set ignorepponrename=true`,
  ],
  [
    'EBUSY ETXTBSY',
    'busy',
    (f) =>
      `another program has ${f.path} open and does not share it: exclude the share from virus scanners, indexers and sync tools`,
  ],
  [
    'ENOENT ESTALE',
    'busy',
    (f) =>
      `${f.path} went missing while loopnas worked on it: check that nothing on the server moves or deletes files there`,
  ],
  ['ENAMETOOLONG', 'invalid', (f) => `${f.path} is too long for the server: shorten source or subDir`],
  [
    'EMFILE',
    'busy',
    (f) => `too many files are open to open ${f.path}: raise the server's limit (smb.conf: max open files)`,
  ],
  [
    'EIO EINVAL ENOTSUP EREMOTEIO',
    'busy',
    (f) => `the server failed a request for ${f.path} with ${f.code}: its log has the reason`,
  ],
];

export function describeGuestLogin({ source, credentials }: ShareAccess): string {
  return `${source.host} does not know the user "${credentials.username}", and lets it in as a guest`;
}

export const GUEST_REMEDY = 'correct the username, or add that user on the server';

/** Turns the errno of a failed mount into a sentence. */
export function explainMountError(error: unknown, access: ShareAccess): Problem {
  if (error instanceof Problem) return error;
  if (error instanceof RejectedParameter)
    return new Problem('unsupported', `${error.message}: remove it`, { cause: error });
  const fallback = `mounting ${formatSource(access.source)} failed with ${codeOf(error) ?? String(error)}: \`dmesg\` on the node has the reason`;
  return explain(whileMounting, error, access) ?? new Problem('unreachable', fallback, { cause: error });
}

/** Turns the errno of a failed file operation into a sentence, where there is one to say. */
export function explainShareError(
  error: unknown,
  access: ShareAccess,
  mount?: { isTakenForGuest?: boolean },
): unknown {
  if (error instanceof Problem) return error;
  const { path, address } = (error ?? {}) as { path?: string; address?: string };
  // Such as this host's own disk being full.
  if (path && !address) return error;
  if (mount?.isTakenForGuest && hasCode(error, 'EACCES'))
    return new Problem('denied', `${describeGuestLogin(access)}, who may not do this: ${GUEST_REMEDY}`);
  return explain(path ? [...whileUsing, ...aboutPath] : whileUsing, error, access) ?? error;
}

function explain(
  table: Advice[],
  error: unknown,
  { source, credentials, parameters }: ShareAccess,
): Problem | undefined {
  const advice = table.find(([codes]) => codes.split(' ').includes(codeOf(error) ?? ''));
  if (!advice) return undefined;
  const [, kind, say] = advice;
  const vers = valueOf(parameters, 'vers');
  const message = say({
    source: formatSource(source),
    path: (error as { address?: string }).address ?? formatSource(source),
    code: codeOf(error) ?? '',
    host: source.host,
    port: source.port ?? 445,
    share: source.share,
    requester: credentials.username ? `user "${credentials.username}"` : 'a guest (no Secret is named)',
    dialect: vers ? `SMB ${vers}` : 'SMB 2.1 to 3.1.1',
    kerberos: usesKerberos(parameters),
  });
  return new Problem(kind, message, { cause: error });
}
