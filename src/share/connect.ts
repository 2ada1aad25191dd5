import { lookup } from 'node:dns/promises';
import { stat } from 'node:fs/promises';
import { hasCode, Problem, unless } from '../base/errors.ts';
import { warnOnce } from '../base/log.ts';
import { withUndo } from '../base/undo.ts';
import { probeCifsClient } from '../linux/cifs-client.ts';
import { listLogins } from '../linux/cifs-connections.ts';
import { fetchReferrals } from '../linux/dfs-cache.ts';
import { DetachedMount, RejectedParameter, type MountParameter } from '../linux/mount.ts';
import { accessAt, rootAccess, type ShareAccess } from './access.ts';
import { explainMountError, explainShareError } from './advice.ts';
import { GUEST } from './credentials.ts';
import { DfsLink, findTargets, isInNamespace, throughLink } from './dfs.ts';
import type { Chroot } from './kerberos/chroot.ts';
import { isKerberos } from './kerberos/login.ts';
import { guardLogin, inLoginTurn } from './login-guard.ts';
import type { ShareMount } from './mount-store.ts';
import { optionRules } from './option-table.ts';
import { valueOf } from './options.ts';
import { queueOf } from './queue.ts';
import { Share } from './share.ts';
import { formatSource, formatUnc, shareIdentity, type Source } from './source.ts';

/** How a mount fails whose source is a DFS link that the kernel may not follow, or cannot. */
const LINK_SIGNS = ['ENOTSUP', 'ENOENT', 'EREMOTE', 'EINVAL', 'ENOKEY', 'ENOTDIR', 'ELOOP'];

const FOR_REFERRALS = 'ip port nosharesock username password domain vers sec seal sign cruid'.split(' ');

/** The share is there, and the source's folder is not. */
export class MissingFolder extends Problem {
  constructor(source: Source) {
    super('missing', `the folder ${formatSource(source)} does not exist: check source`);
  }
}

/**
 * Mounts a source over a connection of its own, so the server checks the credentials each time.
 * With `create`, folders that are missing below the share are made. A DFS link gives a `DfsLink`.
 */
export async function connect(access: ShareAccess, { create = false } = {}): Promise<ShareMount> {
  if (access.target) return connectToTarget(accessAt(access, access.target), access.source, create);
  try {
    return await orAsGuest(
      access,
      guardLogin(
        access,
        () => logIn(access),
        () => tryPassword(access),
      ),
    );
  } catch (error) {
    if (hasCode(error, ...LINK_SIGNS)) await refuseLink(access);
    // Linux 6.1 cannot even mount a plain folder of a share that has links, unless it is told to follow none.
    if (
      hasCode(error, 'EINVAL') &&
      !valueOf(access.parameters, 'nodfs') &&
      (await isInNamespace(access.source))
    )
      return connect({ ...access, parameters: [...access.parameters, ['nodfs', true]] }, { create });
    if (!access.source.folder || !hasCode(error, 'ENOENT')) throw explainMountError(error, access);
  }
  // The kernel reports a missing share and a missing folder alike. The share's root tells them apart.
  const whole = rootAccess(access);
  await using root = await connect(whole);
  if (!create) throw new MissingFolder(access.source);
  await new Share(whole.source, root.path).makeFolders(access.source.folder).catch((error: unknown) => {
    throw explainShareError(error, access, root);
  });
  return await connect(access);
}

/** `connect`, for those who mount outside a pool. */
export function connectThroughLink(access: ShareAccess): Promise<ShareMount> {
  return connect(access).catch(async (error: unknown) => {
    if (!(error instanceof DfsLink)) throw error;
    return connect(await throughLink(access, error));
  });
}

/** Whether a login mounts with one more option. A refusal does not count against its password. */
export async function mountsWith(access: ShareAccess, parameter: MountParameter): Promise<boolean> {
  const trial = { ...access, parameters: [...access.parameters, parameter] };
  await using mounted = await orAsGuest(trial, logIn(trial)).catch(() => undefined);
  return mounted !== undefined;
}

/** A server says that a share is missing only once it has taken the login. */
async function tryPassword(access: ShareAccess): Promise<void> {
  const source = { ...access.source, share: 'loopnas-no-such-share', folder: '' };
  await using _mounted = await unless(['ENOENT', 'ENXIO'], logIn({ ...access, source }));
}

function orAsGuest(access: ShareAccess, login: Promise<ShareMount>): Promise<ShareMount> {
  return login.catch((error: unknown) => {
    if (!access.mayBeGuest || !hasCode(error, 'EACCES')) throw error;
    return logIn({ ...access, credentials: GUEST });
  });
}

async function refuseLink(access: ShareAccess): Promise<void> {
  const { address } = await lookup(access.source.host);
  await using tickets = await ticketsFor(access);
  const parameters = kernelParameters(access, address, tickets).filter(([name]) =>
    FOR_REFERRALS.includes(name),
  );
  // A server refers to itself first, by the name that it was called. With no keyutils the kernel can follow only an address.
  for (const host of new Set([access.source.host, address])) {
    const source = { ...access.source, host };
    const queue = queueOf(shareIdentity(access.source));
    await inLoginTurn(access.source, () => queue(() => fetchReferrals(formatUnc(source), parameters)));
    const targets = await findTargets(source);
    if (targets.length > 0) throw new DfsLink(access.source, targets);
    if (!(await isInNamespace(source))) return;
  }
}

async function connectToTarget(access: ShareAccess, link: Source, create: boolean): Promise<ShareMount> {
  try {
    return await connect(access, { create });
  } catch (error) {
    if (!(error instanceof Problem) || error instanceof MissingFolder) throw error;
    const message = `${formatSource(link)} is a DFS link to ${formatSource(access.source)}, and ${error.message}`;
    throw new Problem(error.kind, message, { cause: error.cause });
  }
}

/** A domain controller takes `kim@home.example` whole, and a lone server wants it as a user and a domain. */
async function logIn(access: ShareAccess): Promise<ShareMount> {
  try {
    return await mountAnyAddress(access);
  } catch (error) {
    const [, username, domain] = /^(.+)@([^@]+)$/.exec(access.credentials.username ?? '') ?? [];
    if (!username || !hasCode(error, 'EACCES')) throw error;
    return mountAnyAddress({ ...access, credentials: { ...access.credentials, username, domain } });
  }
}

async function mountAnyAddress(access: ShareAccess): Promise<ShareMount> {
  const { host, port = 445 } = access.source;
  const addresses = await lookup(host, { all: true });
  const isSoft = Boolean(access.isBehindLatch) && (await probeCifsClient()).neverGivesUp;
  await using tickets = await ticketsFor(access);
  const parametersFor = (address: string): MountParameter[] =>
    kernelParameters(access, address, tickets).map(([name, value]) => [
      isSoft && name === 'hard' ? 'soft' : name,
      value,
    ]);
  const earlierLogins = await listLogins(host);
  let failure: unknown;
  for (const { address } of addresses.slice(0, 4)) {
    try {
      const mounted = await queueOf(shareIdentity(access.source))(() => mount(parametersFor(address)));
      // The kernel does not say which connection is this mount's, and another may be as new.
      const logins = [...(await listLogins(host))].filter(([id]) => !earlierLogins.has(id));
      const isGuest = logins.length > 0 && logins.every(([, login]) => login.isGuest);
      const isTakenForGuest = isGuest && Boolean(access.credentials.username) && !access.mayBeGuest;
      // It is for the login filter. A server counts no refused ticket against an account.
      const connectionId = logins.length === 1 && !tickets ? logins[0]?.[0] : undefined;
      return Object.assign(mounted, { server: { host, address, port }, isTakenForGuest, connectionId });
    } catch (error) {
      if (!hasCode(error, 'ECONNREFUSED', 'EHOSTUNREACH', 'ENETUNREACH', 'EINPROGRESS', 'ETIMEDOUT'))
        throw error;
      failure = error;
    }
  }
  throw failure;
}

function mount(all: MountParameter[]): Promise<DetachedMount> {
  return withKnownParameters(all, (parameters) =>
    withUndo(async (onFailure) => {
      const mounted = await DetachedMount.create('cifs', parameters);
      onFailure(() => mounted[Symbol.asyncDispose]());
      // The kernel will mount a link too, and this then fails with ENOTDIR.
      await stat(mounted.path);
      return mounted;
    }),
  );
}

/** Makes a call again without each recent option that this kernel does not have. */
export async function withKnownParameters<T>(
  parameters: MountParameter[],
  call: (known: MountParameter[]) => Promise<T>,
): Promise<T> {
  try {
    return await call(parameters);
  } catch (error) {
    if (!(error instanceof RejectedParameter && optionRules.get(error.parameter)?.isRecent)) throw error;
    warnOnce(`this kernel lacks the mount option ${error.parameter}, so shares are mounted without it`);
    return withKnownParameters(
      parameters.filter(([name]) => name !== error.parameter),
      call,
    );
  }
}

async function ticketsFor({ credentials, source }: ShareAccess): Promise<Chroot | undefined> {
  if (!isKerberos(credentials)) return undefined;
  // It imports shell scripts, which only the bundle can. The page's demo runs this file from source.
  const { makeChroot } = await import('./kerberos/chroot.ts');
  return makeChroot(credentials, source.host);
}

function kernelParameters(
  { source, credentials, parameters }: ShareAccess,
  address: string,
  tickets: Chroot | undefined,
): MountParameter[] {
  return [
    ['source', formatUnc(source)],
    ['ip', address],
    // With no port the kernel goes on to try 139, and reports that failure instead.
    ['port', String(source.port ?? 445)],
    ['nosharesock', true],
    ['username', credentials.username ?? ''],
    tickets ? ['cruid', String(tickets.uid)] : ['password', credentials.password.reveal()],
    ...(credentials.domain ? [['domain', credentials.domain] as const] : []),
    ...parameters,
  ];
}
