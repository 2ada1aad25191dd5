import { constants, type Dirent, type Stats } from 'node:fs';
import * as fs from 'node:fs/promises';
import { hasCode, Problem, succeeds, unless } from '../base/errors.ts';
import { within } from '../base/time.ts';
import { renameWithoutReplacing, setLength, writeAll } from '../linux/file.ts';
import { noteChange } from './changes.ts';
import { joinPath, lineage, splitPath } from './path.ts';
import { pingQueueOf, queueOf, type ShareQueue } from './queue.ts';
import { throughReconnects } from './reconnects.ts';
import { formatSource, shareIdentity, type Source } from './source.ts';

export interface Space {
  totalBytes: number;
  freeBytes: number;
}

const OPEN_FLAGS = {
  read: constants.O_RDONLY,
  write: constants.O_RDWR,
  writeOnly: constants.O_WRONLY,
  /** A new file whose content need not last. */
  scratch: constants.O_RDWR | constants.O_CREAT | constants.O_EXCL,
};
const O_PATH = 0o10000000;
const SMB_MAGIC = [0xfe534d42, 0xff534d42];
const PING_LIMIT_MS = 10_000;

const MAX_TEXT_BYTES = 65_536;

/** A file on a share. It has no cache, and a write is on the server's disk when it returns. */
export class ShareFile implements AsyncDisposable {
  readonly share: Share;
  readonly #handle: fs.FileHandle;

  constructor(share: Share, handle: fs.FileHandle) {
    this.share = share;
    this.#handle = handle;
  }

  use<T>(blockingCall: (handle: fs.FileHandle) => Promise<T>): Promise<T> {
    return this.share.run(() => blockingCall(this.#handle));
  }

  write(data: Buffer | string, position = 0): Promise<void> {
    return this.use((handle) =>
      writeAll(handle, typeof data === 'string' ? Buffer.from(data) : data, position),
    );
  }

  /** Not by `ftruncate`, after which the kernel opens the file again to set its times. */
  setLength(bytes: number): Promise<void> {
    return this.use(({ fd }) => setLength(`/proc/self/fd/${fd}`, bytes));
  }

  /** No handle that holds a lock has these flags, so the kernel cannot take the new one for it, and drop the lock with it. */
  async reopen(mode: 'readOnly' | 'writeOnly'): Promise<ShareFile> {
    const access = mode === 'readOnly' ? OPEN_FLAGS.read : OPEN_FLAGS.writeOnly | constants.O_SYNC;
    const flags = access | this.share.directFlag;
    return new ShareFile(this.share, await this.use(({ fd }) => fs.open(`/proc/self/fd/${fd}`, flags)));
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.use((handle) => handle.close());
  }
}

/** What is written to it is in the server's cache when the call returns. */
class UnsyncedFile extends ShareFile {
  override async write(data: Buffer | string, position = 0): Promise<void> {
    await super.write(data, position);
    // This sends nothing. Some kernels tell of a dropped write in no other way.
    await this.use((handle) => handle.sync());
  }
}

/** A mounted source. Paths are relative to it, and every call goes through its queue. */
export class Share {
  readonly source: Source;
  /** The folder is one of this machine's, and no SMB mount. */
  readonly isLocal: boolean;
  /** How the last `ping` went, and the space that the server last reported. */
  lastSeen: { isUp: boolean; space?: Space } | undefined;
  readonly #root: string;
  readonly #queue: ShareQueue;
  #ping: Promise<Space> | undefined;
  #shortcut: { folder: string; root: string } | undefined;

  constructor(source: Source, root: string, { isLocal = false } = {}) {
    this.source = source;
    this.isLocal = isLocal;
    this.#root = root;
    this.#queue = queueOf(shareIdentity(source));
  }

  /** A local filesystem takes direct I/O only in whole blocks, and its cache is never stale. */
  get directFlag(): number {
    return this.isLocal ? 0 : constants.O_DIRECT;
  }

  /** The address of `path`, for messages. */
  describe(path = ''): string {
    return `${formatSource(this.source)}${path && `/${path}`}`;
  }

  /** One of its folders as a source of its own, on the same mount. */
  below(folder: string): Share {
    if (!folder) return this;
    return new Share({ ...this.source, folder: this.fromRoot(folder) }, `${this.#root}/${folder}`, this);
  }

  isSameMount(other: Share): boolean {
    return this.#root === other.#root;
  }

  /**
   * The kernel asks the server about each folder in a path, at each call. `work` gets the same share, in
   * which the paths inside `folder` skip that. The server still finds them by name.
   */
  async withFolder<T>(folder: string, work: (share: Share) => Promise<T>): Promise<T> {
    await using handle = await unless(
      ['ENOENT', 'ENOTDIR'],
      this.run(() => fs.open(this.localPath(folder), O_PATH | constants.O_DIRECTORY)),
    );
    const view = new Share(this.source, this.#root, this);
    view.#shortcut = handle && { folder, root: `/proc/self/fd/${handle.fd}` };
    try {
      return await work(view);
    } finally {
      view.#shortcut = undefined;
    }
  }

  localPath(path: string): string {
    const { folder, root } = this.#shortcut ?? {};
    return folder && path.startsWith(`${folder}/`)
      ? `${root}${path.slice(folder.length)}`
      : `${this.#root}/${path}`;
  }

  /** A path below the source, as seen from the share's root. */
  fromRoot(path: string): string {
    return joinPath(this.source.folder, path);
  }

  /** A failure that is about a path of the share gets its `address`, which a user knows it by. */
  run<T>(blockingCall: () => Promise<T>): Promise<T> {
    return throughReconnects(this.#queue, blockingCall).catch((error: NodeJS.ErrnoException) => {
      const { path = '' } = error;
      const start = [{ folder: '', root: this.#root }, this.#shortcut].find(
        (each) => each && path.startsWith(`${each.root}/`),
      );
      if (!start) throw error;
      const address = this.describe(joinPath(start.folder, ...path.slice(start.root.length).split('/')));
      throw Object.assign(error, { address, message: error.message.replace(path, () => address) });
    });
  }

  /** Asks the server for its space, and fails soon if it is away. All callers share one blocked thread. */
  async ping(): Promise<Space> {
    this.#ping ??= this.readSpace().finally(() => (this.#ping = undefined));
    const message = `the server of ${this.describe()} does not answer: work on its volumes goes on when it is back`;
    try {
      const space = await within(PING_LIMIT_MS, this.#ping, () => new Problem('unreachable', message));
      this.lastSeen = { isUp: true, space };
      return space;
    } catch (error) {
      this.lastSeen = { ...this.lastSeen, isUp: false };
      throw error;
    }
  }

  /** Unlike `ping`, it waits for a server that is away. */
  async readSpace(): Promise<Space> {
    const queue = pingQueueOf(shareIdentity(this.source));
    const stats = await throughReconnects(queue, () => fs.statfs(this.#root));
    // Were the mount gone, its empty mount point would pass for a share with no volumes.
    if (!this.isLocal && !SMB_MAGIC.includes(stats.type))
      throw new Problem('missing', `${this.describe()} was unmounted by someone else`);
    return { totalBytes: stats.blocks * stats.bsize, freeBytes: stats.bavail * stats.bsize };
  }

  /** Undefined if there is no such folder. */
  entries(folder: string): Promise<Dirent[] | undefined> {
    return unless(
      ['ENOENT'],
      this.run(() => fs.readdir(this.localPath(folder && `${folder}/`), { withFileTypes: true })),
    );
  }

  async names(folder: string): Promise<string[] | undefined> {
    return (await this.entries(folder))?.map((entry) => entry.name);
  }

  stat(path: string): Promise<Stats | undefined> {
    return unless(
      ['ENOENT'],
      this.run(() => fs.lstat(this.localPath(path))),
    );
  }

  /**
   * The space that a file takes on the server. The kernel does not refresh that for a file which is
   * open for writing here, so this asks by the name in capitals: to the kernel, another file.
   */
  async allocatedBytes(path: string): Promise<number> {
    const { parent, name } = splitPath(path);
    const stats = (await this.stat(joinPath(parent, name.toUpperCase()))) ?? (await this.stat(path));
    return (stats?.blocks ?? 0) * 512;
  }

  async open(path: string, mode: keyof typeof OPEN_FLAGS | 'create'): Promise<ShareFile> {
    if (mode === 'create') {
      // Before Linux 6.1.167 and 6.12.78, the handle that creates a file is not write-through. Its
      // flags differ from the next one's, so that the kernel does not use it again.
      const first = await this.#name(path, () => fs.open(this.localPath(path), OPEN_FLAGS.scratch));
      return new ShareFile(this, await this.#reopen(first, path));
    }
    const flags = OPEN_FLAGS[mode] | this.directFlag | constants.O_SYNC;
    const open = (): Promise<fs.FileHandle> => fs.open(this.localPath(path), flags);
    return new ShareFile(this, await (mode === 'scratch' ? this.#name(path, open) : this.run(open)));
  }

  /** Only for a copy that a `ServerCache` flushes. */
  async openUnsynced(path: string): Promise<ShareFile> {
    const flags = OPEN_FLAGS.write | this.directFlag;
    return new UnsyncedFile(this, await this.run(() => fs.open(this.localPath(path), flags)));
  }

  async readText(path: string): Promise<string | undefined> {
    await using file = await unless(['ENOENT'], this.open(path, 'read'));
    if (!file) return undefined;
    const buffer = Buffer.allocUnsafe(MAX_TEXT_BYTES);
    const { bytesRead } = await file.use((handle) => handle.read(buffer, 0, buffer.length, 0));
    return buffer.toString('utf8', 0, bytesRead);
  }

  /** Writes from the file's start in one request, and does not shorten it. */
  async writeText(path: string, text: string, mode: 'create' | 'write'): Promise<void> {
    await using file = await this.open(path, mode);
    await file.write(text);
  }

  /** Makes the folder and its parents, where they are missing. */
  async makeFolders(folder: string): Promise<void> {
    for (const path of lineage(folder))
      await unless(
        ['EEXIST'],
        this.#name(path, () => fs.mkdir(this.localPath(path))),
      );
  }

  async rename(from: string, to: string): Promise<void> {
    await this.#name(to, () => renameWithoutReplacing(this.localPath(from), this.localPath(to)), from);
    noteChange(this.source);
  }

  /**
   * Puts a file's present path on the server's disk. SMB has no write-through for a rename, but a filesystem
   * commits those before a synced write. So this writes the file's first byte again.
   */
  async settle(path: string): Promise<void> {
    const write = async (): Promise<void> => {
      await using file = await this.open(path, 'write');
      const first = Buffer.alloc(1);
      const { bytesRead } = await file.use((handle) => handle.read(first, 0, 1, 0));
      await file.write(first.subarray(0, bytesRead));
    };
    // The work is done, and stays done on a full share or for a file that someone made read-only.
    await unless(['ENOENT', 'ENOSPC', 'EDQUOT', 'EACCES'], write());
  }

  async removeFile(path: string): Promise<void> {
    await unless(
      ['ENOENT'],
      this.run(() => fs.unlink(this.localPath(path))).then(() => noteChange(this.source)),
    );
  }

  /** Returns false, and changes nothing, if the folder is not empty. */
  removeEmptyFolder(folder: string): Promise<boolean> {
    return succeeds(
      ['ENOTEMPTY'],
      unless(
        ['ENOENT'],
        this.run(() => fs.rmdir(this.localPath(folder))),
      ),
    );
  }

  /** Takes away the attribute "read-only", which is all that a server keeps of a pod's `chmod`. */
  makeWritable(path: string): Promise<void> {
    return this.run(() => fs.chmod(this.localPath(path), 0o700));
  }

  /** By its descriptor, which needs no look-up. It closes `first`. */
  #reopen(first: fs.FileHandle, path: string): Promise<fs.FileHandle> {
    const open = (): Promise<fs.FileHandle> =>
      fs
        .open(`/proc/self/fd/${first.fd}`, OPEN_FLAGS.write | this.directFlag | constants.O_SYNC)
        .catch((error: Error) => {
          throw Object.assign(error, { path: this.localPath(path) });
        });
    return this.run(open).finally(() => this.run(() => first.close()));
  }

  /** Runs a call that brings a new name about. A server that vetoes the name says only that something is missing. */
  async #name<T>(path: string, blockingCall: () => Promise<T>, from?: string): Promise<T> {
    // Twice, since the folder may have been removed and made again meanwhile.
    for (let attempt = 0; attempt < 2; attempt++) {
      try {
        return await this.run(blockingCall);
      } catch (error) {
        if (!hasCode(error, 'ENOENT')) throw error;
        if (!(await this.stat(splitPath(path).parent)) || (from && !(await this.stat(from)))) throw error;
      }
    }
    throw new Problem(
      'unsupported',
      `the server refuses the name ${this.describe(path)}: take what matches it out of the share's list of forbidden names (smb.conf: veto files)`,
    );
  }
}
