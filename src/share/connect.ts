import { lookup } from 'node:dns/promises';
import { hasCode, Problem } from '../base/errors.ts';
import { DetachedMount, RejectedParameter, type MountParameter } from '../linux/mount.ts';
import type { ShareAccess } from './access.ts';
import { explainMountError, explainShareError } from './advice.ts';
import { laneOf } from './lane.ts';
import { guardLogin } from './login-guard.ts';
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
export async function connect(access: ShareAccess, { create = false } = {}): Promise<DetachedMount> {
  try {
    return await guardLogin(access, () => mountAnyAddress(access));
  } catch (error) {
    if (!access.source.folder || !hasCode(error, 'ENOENT')) throw explainMountError(error, access);
  }
  // The kernel reports a missing share and a missing folder alike. The share's root tells them apart.
  const source = { ...access.source, folder: '' };
  await using root = await connect({ ...access, source });
  if (!create) throw new MissingFolder(access.source);
  await new Share(source, root.path).makeFolders(access.source.folder).catch((error: unknown) => {
    throw explainShareError(error, access);
  });
  return await connect(access);
}

async function mountAnyAddress(access: ShareAccess): Promise<DetachedMount> {
  const addresses = await lookup(access.source.host, { all: true });
  let failure: unknown;
  for (const { address } of addresses.slice(0, 4)) {
    try {
      return await laneOf(shareIdentity(access.source))(() => mount(kernelParameters(access, address)));
    } catch (error) {
      if (!hasCode(error, 'ECONNREFUSED', 'EHOSTUNREACH', 'ENETUNREACH', 'EINPROGRESS', 'ETIMEDOUT'))
        throw error;
      failure = error;
    }
  }
  throw failure;
}

async function mount(parameters: MountParameter[]): Promise<DetachedMount> {
  try {
    return await DetachedMount.create('cifs', parameters);
  } catch (error) {
    // Kernels before 6.0 may lack it. Without it a closed file stays open on the server a little longer.
    if (!(error instanceof RejectedParameter && error.parameter === 'closetimeo')) throw error;
    return mount(parameters.filter(([name]) => name !== 'closetimeo'));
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
