// A share in a local folder. Like a real one it ignores letter case, and the test decides when each call on it is served.
import { randomBytes } from 'node:crypto';
import { closeSync, mkdirSync, openSync, readdirSync, readSync, rmSync } from 'node:fs';
import { setImmediate } from 'node:timers/promises';
import { afterAll } from 'vitest';
import { LocalStore } from '../../../../src/share/local-store.ts';
import { Share, ShareFile } from '../../../../src/share/share.ts';
import { parseSource } from '../../../../src/share/source.ts';

export const SHARE = '//nas/vols';
// In memory, since every write is synced.
const ROOT = `/dev/shm/loopnas-model-${randomBytes(4).toString('hex')}`;
const STUCK_MS = 20_000;

export const server = {
  store: new LocalStore(parseSource(SHARE), ROOT),
  /** Called before each change, and throws once the controller has been killed. */
  beforeChange: () => undefined,
  reset() {
    rmSync(ROOT, { recursive: true, force: true });
    mkdirSync(ROOT);
  },
};
afterAll(() => rmSync(ROOT, { recursive: true, force: true }));

// Not vi.spyOn, which would remember each of a million calls.
function around(prototype, name, wrapper) {
  const original = prototype[name];
  prototype[name] = function (...args) {
    return wrapper(() => original.apply(this, args), ...args);
  };
}

const asChange = async (call) => (server.beforeChange(), call());
for (const name of ['rename', 'removeFile', 'removeEmptyFolder', 'makeFolders'])
  around(Share.prototype, name, asChange);
for (const name of ['write', 'setLength']) around(ShareFile.prototype, name, asChange);
around(Share.prototype, 'open', (call, _, mode) =>
  ['create', 'scratch'].includes(mode) ? asChange(call) : call(),
);
around(Share.prototype, 'localPath', (call) => call().toLowerCase());
around(Share.prototype, 'readSpace', async () => ({ totalBytes: 2 ** 40, freeBytes: 2 ** 40 }));

let waiting;
around(Share.prototype, 'run', (call) =>
  waiting ? new Promise((resolve, reject) => waiting.push(() => call().then(resolve, reject))) : call(),
);

/** Runs tasks side by side. Their calls on the share are served one at a time, in an order that `picks` decides. */
export async function interleave(tasks, picks) {
  waiting = [];
  let isDone = false;
  const all = Promise.all(tasks.map((task) => task())).finally(() => (isDone = true));
  try {
    for (let turn = 0, servedMs = performance.now(); !isDone;) {
      await setImmediate();
      if (performance.now() - servedMs > STUCK_MS) throw new Error('the tasks wait for each other');
      if (waiting.length === 0) continue;
      await waiting.splice(picks[turn++ % picks.length] % waiting.length, 1)[0]();
      servedMs = performance.now();
    }
    await all;
  } finally {
    waiting = undefined;
  }
}

export const wholeShare = () => new Share(parseSource(SHARE), ROOT, { isLocal: true });

export const localPath = (path) => `${ROOT}/${path.toLowerCase()}`;

/** Makes a folder and its parents as a node or a person would. False if a file is in the way. */
export function makeFolder(path) {
  try {
    mkdirSync(localPath(path), { recursive: true });
    return true;
  } catch {
    return false;
  }
}

/** Each file with its folder, in lower case, and its first bytes as text. */
export function allFiles(folder = '') {
  return readdirSync(localPath(folder), { withFileTypes: true }).flatMap((entry) => {
    const path = folder ? `${folder}/${entry.name}` : entry.name;
    if (entry.isDirectory()) return allFiles(path);
    const [fd, head] = [openSync(localPath(path), 'r'), Buffer.alloc(2048)];
    const length = readSync(fd, head);
    closeSync(fd);
    return [{ folder, name: entry.name, head: head.toString('latin1', 0, length) }];
  });
}
