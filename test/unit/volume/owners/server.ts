// A share in memory, behind the calls that src/share makes. Like a real one it ignores letter case.
const failure = (code) => Object.assign(new Error(code), { code });
const folderNamed = (name) => ({ name, children: new Map() });

export const server = {
  root: folderNamed(''),
  /** Called before each change, and throws once the controller has been killed. */
  beforeChange: () => undefined,
  reset() {
    this.root = folderNamed('');
  },
};

const openPaths = new Map();
const resolve = (path) => path.replace(/^\/proc\/self\/fd\/(\d+)/, (_, fd) => openPaths.get(Number(fd)));

function locate(path) {
  const names = resolve(path).split('/').filter(Boolean);
  const name = names.pop();
  if (name === undefined) return { entry: server.root };
  const parent = names.reduce((folder, next) => folder?.children?.get(next.toLowerCase()), server.root);
  if (!parent) throw failure('ENOENT');
  if (!parent.children) throw failure('ENOTDIR');
  const key = name.toLowerCase();
  return {
    name,
    entry: parent.children.get(key),
    put: (entry) => parent.children.set(key, Object.assign(entry, { name })).get(key),
    drop: () => parent.children.delete(key),
  };
}

function existing(path) {
  const place = locate(path);
  if (!place.entry) throw failure('ENOENT');
  return place;
}

function create(path, entry) {
  server.beforeChange();
  const place = locate(path);
  if (place.entry) throw failure('EEXIST');
  return place.put(entry);
}

const describe = ({ name, children, size }) => ({
  name,
  size,
  blocks: 0,
  isDirectory: () => Boolean(children),
  isFile: () => !children,
});

const O_CREAT = 0o100;
const O_PATH = 0o10000000;
const SMB2_MAGIC = 0xfe534d42;
let lastFd = 0;

export const listDirectory = async (path) => {
  const { children } = existing(path).entry;
  if (!children) throw failure('ENOTDIR');
  return [...children.values()].map(describe);
};

export const fs = {
  lstat: async (path) => describe(existing(path).entry),
  statfs: async () => ({ type: SMB2_MAGIC, bsize: 4096, blocks: 2 ** 28, bavail: 2 ** 28 }),
  access: async (path) => void existing(path),
  mkdir: async (path) => void create(path, folderNamed('')),
  async unlink(path) {
    server.beforeChange();
    existing(path).drop();
  },
  async rmdir(path) {
    server.beforeChange();
    if (existing(path).entry.children.size > 0) throw failure('ENOTEMPTY');
    existing(path).drop();
  },
  // A file is its first bytes, and then zeros.
  async open(path, flags) {
    const file = flags & O_CREAT ? create(path, { head: Buffer.alloc(0), size: 0 }) : existing(path).entry;
    if (Boolean(file.children) !== Boolean(flags & O_PATH))
      throw failure(file.children ? 'EISDIR' : 'ENOTDIR');
    const fd = ++lastFd;
    openPaths.set(fd, resolve(path));
    const close = async () => void openPaths.delete(fd);
    return {
      fd,
      close,
      [Symbol.asyncDispose]: close,
      stat: async () => describe(file),
      async read(buffer, _, length, position) {
        const bytesRead = Math.max(0, Math.min(length, file.size - position));
        file.head.subarray(position).copy(buffer.fill(0, 0, bytesRead));
        return { bytesRead };
      },
      async write(data) {
        server.beforeChange();
        Object.assign(file, { head: Buffer.from(data), size: Math.max(file.size, data.length) });
        return { bytesWritten: data.length };
      },
    };
  },
};

export const systemCalls = {
  tryLock: async () => true,
  hasWriteLease: async () => true,
  setLength: async (path, size) => void (server.beforeChange(), (existing(path).entry.size = size)),
  listExtents: async () => [{ start: 0, bytes: 4096 }],
  copyOnServer: () => Promise.reject(failure('ENOTSUP')),
  async renameWithoutReplacing(from, to) {
    const source = existing(from);
    create(to, source.entry);
    source.drop();
  },
};

/** Makes a folder and its parents as a node or a person would. Undefined if a file is in the way. */
export function makeFolder(path) {
  return path
    .split('/')
    .filter(Boolean)
    .reduce((folder, name) => {
      if (folder?.children && !folder.children.has(name.toLowerCase()))
        folder.children.set(name.toLowerCase(), folderNamed(name));
      const next = folder?.children?.get(name.toLowerCase());
      return next?.children && next;
    }, server.root);
}

/** Each file as `{ folder, file }`, with the folder's path in lower case. */
export function allFiles(folder = server.root, path = '') {
  return [...folder.children].flatMap(([key, entry]) =>
    entry.children ? allFiles(entry, path ? `${path}/${key}` : key) : [{ folder: path, file: entry }],
  );
}
