// New volumes and copies are built out of sight, in a work folder, and get their names by one rename.
//   .loopnas-new-<pv>/<id>/                      an attempt at a new volume
//   <parent>/.loopnas-new-<pv>+mover/<id>/        one that a mover fills, and leaves for the controller
//   <parent>/.loopnas-copies/<id>/disk.img       a copy of a volume in <parent>
//   <parent>/.loopnas-copies/<id>.lock           locked by the process that wants that copy
//   <parent>/.loopnas-copies/<id>.<holder>.json  if the volume is mounted: the request to its holder, and the answer
// Work with no locked file counts as abandoned. So a new attempt at a volume ends the earlier ones.
import { randomBytes } from 'node:crypto';
import { hasCode, messageOf, Problem, unless } from '../../base/errors.ts';
import { log } from '../../base/log.ts';
import { tryLock } from '../../linux/file.ts';
import { joinPath, RESERVED_PREFIX, splitPath } from '../../share/path.ts';
import { discardTree } from '../../share/remove-tree.ts';
import type { Share, ShareFile } from '../../share/share.ts';
import type { MountedShare } from '../../share/store.ts';
import { SNAPSHOT_IMAGE } from './layout.ts';

const ENTRY = /^([\da-f]{16})(?:\.([\da-f]+)\.json|\.lock|\.scrap)?$/;

// A second open in this process could share the handle that has the lock, and end it.
const ownIds = new Set<string>();

/** What it wants to keep, it renames out of the folder. All else is removed after it. */
type Work<T> = (folder: WorkFolder) => Promise<T>;

export interface StagingPlace {
  volumeName: string;
  /** The folder that the result is renamed into. */
  destination?: string;
}

/** The copy met something that a new attempt need not meet. */
export class Interrupted extends Problem {
  readonly reason: string;

  constructor(reason: string) {
    super('busy', `the copy was interrupted: ${reason}. Try again`);
    this.reason = reason;
  }
}

export class WorkFolder {
  readonly share: Share;
  readonly id: string;
  readonly path: string;
  readonly imagePath: string;
  readonly #root: string;

  constructor(share: Share, root: string, id: string) {
    this.share = share;
    this.id = id;
    this.#root = root;
    this.path = `${this.#root}/${id}`;
    this.imagePath = `${this.path}/${SNAPSHOT_IMAGE}`;
  }

  requestPath(holderId: string): string {
    return `${this.path}.${holderId}.json`;
  }

  async lock(): Promise<ShareFile> {
    await this.share.makeFolders(this.#root);
    const file = await unless(['ENOENT'], this.share.open(`${this.path}.lock`, 'scratch'));
    if (file && (await file.use(({ fd }) => tryLock(fd, 'exclusive')))) return file;
    await file?.[Symbol.asyncDispose]();
    throw new Interrupted('another process was tidying up');
  }

  /** Also true after its owner's connection broke. Clearing it then only makes the owner start again. */
  async isAbandoned(): Promise<boolean> {
    if (ownIds.has(this.id)) return false;
    await using file = await unless(['ENOENT'], this.share.open(`${this.path}.lock`, 'write'));
    return !file || (await file.use(({ fd }) => tryLock(fd, 'exclusive')));
  }

  async clear(): Promise<void> {
    const { share, path } = this;
    const names = ((await share.names(this.#root)) ?? []).filter((name) => name.startsWith(this.id));
    const files = names.filter((name) => /\.(json|lock)$/.test(name));
    for (const name of files) await share.removeFile(`${this.#root}/${name}`);
    const kept = names.length > files.length && (await discardTree(share, path, `${path}.scrap`));
    if (kept) log.warn(kept);
    await share.removeEmptyFolder(this.#root);
  }
}

/** Where the volumes in `parent` are copied. */
export function copiesIn(parent: string): string {
  return joinPath(parent, `${RESERVED_PREFIX}-copies`);
}

/** Each work folder in `root`, with the holder that is asked to fill it, if any. */
export async function listWork(
  share: Share,
  root: string,
): Promise<{ folder: WorkFolder; holderId: string | undefined }[]> {
  const holders = new Map<string, string | undefined>();
  for (const name of (await share.names(root)) ?? []) {
    const [, id, holderId] = ENTRY.exec(name) ?? [];
    if (id) holders.set(id, holderId ?? holders.get(id));
  }
  return [...holders].map(([id, holderId]) => ({ folder: new WorkFolder(share, root, id), holderId }));
}

export async function clearAbandoned(share: Share, root: string, onFailure = leaveForLater): Promise<void> {
  for (const { folder } of await listWork(share, root))
    if (await folder.isAbandoned()) await folder.clear().catch(onFailure);
}

/** For a copy of the volume in `folder`. */
export async function inCopyFolder<T>(mounted: MountedShare, folder: string, work: Work<T>): Promise<T> {
  await mounted.locking(folder);
  return inWorkFolder(mounted.share, copiesIn(splitPath(folder).parent), work, { isLocked: true });
}

/** For a new volume. */
export function inStagingFolder<T>(share: Share, place: StagingPlace, work: Work<T>): Promise<T> {
  const [atTop, atDestination] = stagingRootsOf(place);
  // The destination may be on another disk of a pool, or another dataset. It is not the first
  // choice, since only the rename is sure to come after the check that the volume may be there.
  return inWorkFolder(share, atTop, work).catch((error: unknown) => {
    if (!atDestination || !hasCode(error, 'EXDEV')) throw error;
    return inWorkFolder(share, atDestination, work);
  });
}

/** Where a mover fills a new volume. */
export function moverRootOf({ volumeName, destination = '' }: StagingPlace): string {
  return joinPath(destination, `${RESERVED_PREFIX}-new-${volumeName}+mover`);
}

/** For a mover. The folder stays if `work` succeeds. */
export function inMoverFolder<T>(share: Share, place: StagingPlace, work: Work<T>): Promise<T> {
  return inWorkFolder(share, moverRootOf(place), work, { isKept: true });
}

/** Removes what attempts at a volume have left. It fails while another process could still finish one. */
export async function clearStaging(
  share: Share,
  place: StagingPlace,
  { hasMover = false } = {},
): Promise<void> {
  for (const root of [...stagingRootsOf(place), ...(hasMover ? [moverRootOf(place)] : [])]) {
    if (!(await unless(['ENOTDIR', 'EACCES'], share.names(root)))) continue;
    await clearAbandoned(share, root, (error) => Promise.reject(error as Error));
    await share.removeEmptyFolder(root);
  }
}

function stagingRootsOf({ volumeName, destination }: StagingPlace): [string, ...string[]] {
  const name = `${RESERVED_PREFIX}-new-${volumeName}`;
  return destination ? [name, joinPath(destination, name)] : [name];
}

async function inWorkFolder<T>(
  share: Share,
  root: string,
  work: Work<T>,
  { isLocked = false, isKept = false } = {},
): Promise<T> {
  await clearAbandoned(share, root);
  const folder = new WorkFolder(share, root, randomBytes(8).toString('hex'));
  ownIds.add(folder.id);
  let stays = false;
  try {
    await using _lock = isLocked ? await folder.lock() : undefined;
    await share.makeFolders(folder.path);
    const result = await work(folder);
    stays = isKept;
    return result;
  } finally {
    if (!stays) await folder.clear().catch(leaveForLater);
    ownIds.delete(folder.id);
  }
}

function leaveForLater(error: unknown): unknown {
  return log.debug(`left a work folder for the next attempt to clear: ${messageOf(error)}`);
}
