import { lookup } from 'node:dns/promises';
import { stat } from 'node:fs/promises';
import { hasCode, Problem } from '../base/errors.ts';
import { warnOnce } from '../base/log.ts';
import { withUndo } from '../base/undo.ts';
import { probeCifsClient } from '../linux/cifs-client.ts';
import { listLogins } from '../linux/cifs-connections.ts';
import { DetachedMount, RejectedParameter, type MountParameter } from '../linux/mount.ts';
import { rootAccess, type ShareAccess } from './access.ts';
import { explainMountError, explainShareError } from './advice.ts';
import { GUEST } from './credentials.ts';
import { guardLogin } from './login-guard.ts';
import type { ShareMount } from './mount-store.ts';
import { optionRules } from './option-table.ts';
import { queueOf } from './queue.ts';
import { Share } from './share.ts';
import { formatSource, formatUnc, shareIdentity, type Source } from './source.ts';

/** The share is there, and the source's folder is not. */
export class MissingFolder extends Problem {
  constructor(source: Source) {
    super('missing', `the folder ${formatSource(source)} does not exist: check source`);
  }
}

/**
 * Mounts a source over a connection of its own, so the server checks the credentials each time.
 * With `create`, folders that are missing below the share are made.
 */
export async function connect(access: ShareAccess, { create = false } = {}): Promise<ShareMount> {
  try {
    return await orAsGuest(
      access,
      guardLogin(access, () => logIn(access)),
    );
  } catch (error) {
    if (hasCode(error, 'EINVAL') && (await mountsWithoutDfs(access)))
      throw explainMountError({ code: 'EREMOTE' }, access);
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

/** Whether a login mounts with one more option. A refusal does not count against its password. */
export async function mountsWith(access: ShareAccess, parameter: MountParameter): Promise<boolean> {
  const trial = { ...access, parameters: [...access.parameters, parameter] };
  await using mounted = await orAsGuest(trial, logIn(trial)).catch(() => undefined);
  return mounted !== undefined;
}

function orAsGuest(access: ShareAccess, login: Promise<ShareMount>): Promise<ShareMount> {
  return login.catch((error: unknown) => {
    if (!access.mayBeGuest || !hasCode(error, 'EACCES')) throw error;
    return logIn({ ...access, credentials: GUEST });
  });
}

/** The kernel reports a referral that it cannot follow like a bad option. */
function mountsWithoutDfs(access: ShareAccess): Promise<boolean> {
  return mountsWith(rootAccess(access), ['nodfs', true]);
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
  const parametersFor = (address: string): MountParameter[] =>
    kernelParameters(access, address).map(([name, value]) => [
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
      return Object.assign(mounted, { server: { host, address, port }, isTakenForGuest });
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

function kernelParameters(
  { source, credentials, parameters }: ShareAccess,
  address: string,
): MountParameter[] {
  return [
    ['source', formatUnc(source)],
    ['ip', address],
    // With no port the kernel goes on to try 139, and reports that failure instead.
    ['port', String(source.port ?? 445)],
    ['nosharesock', true],
    ['username', credentials.username ?? ''],
    ['password', credentials.password.reveal()],
    ...(credentials.domain ? [['domain', credentials.domain] as const] : []),
    ...parameters,
  ];
}
