// A drive with a volatile cache, as a process: drive.ts MODEL PLATTER FILE. To kill it is to cut its power.
import { fstatSync, openSync, readSync, writeSync } from 'node:fs';
import { serveFile } from './fuse-file.ts';
import { diskModels, type DiskModel } from './models.ts';

interface Write {
  offset: number;
  data: Buffer;
}

const CACHE_BYTES = 64 * 1024 ** 2;
/** Every so many writes overtake the cached ones, as a drive may store them in any order. */
const OVERTAKING = 4;
const MOST_CREDIT_MS = 1;

const [name = '', platterPath = '', path = ''] = process.argv.slice(2);
const model = diskModels[name as DiskModel];
const platter = openSync(platterPath, 'r+');
const never = new Int32Array(new SharedArrayBuffer(4));

/** Oldest first. */
const cache: Write[] = [];
let [cachedBytes, writes, head, owedMs] = [0, 0, 0, 0];

await serveFile(path, {
  sizeBytes: fstatSync(platter).size,

  read: (offset, bytes) =>
    taking(moveHead(offset, bytes, model.readElsewhereMs), () => {
      const buffer = Buffer.allocUnsafe(bytes);
      readSync(platter, buffer, 0, bytes, offset);
      for (const write of cachedIn(offset, bytes))
        write.data.copy(buffer, Math.max(0, write.offset - offset), Math.max(0, offset - write.offset));
      return buffer;
    }),

  write: (offset, data) =>
    taking(moveHead(offset, data.length, model.writeElsewhereMs), () => {
      if (++writes % OVERTAKING === 0 && cachedIn(offset, data.length).length === 0)
        return store({ offset, data });
      cache.push({ offset, data: Buffer.from(data) });
      cachedBytes += data.length;
      shrinkCache(CACHE_BYTES);
    }),

  // The time that a write takes to store was counted when it came.
  flush() {
    taking(model.flushMs, () => shrinkCache(0));
  },
});

function store({ offset, data }: Write): void {
  writeSync(platter, data, 0, data.length, offset);
}

function shrinkCache(mostBytes: number): void {
  for (let oldest; cachedBytes > mostBytes && (oldest = cache.shift()); cachedBytes -= oldest.data.length)
    store(oldest);
}

function cachedIn(start: number, bytes: number): Write[] {
  return cache.filter(({ offset, data }) => offset < start + bytes && start < offset + data.length);
}

function moveHead(offset: number, bytes: number, elsewhereMs: number): number {
  const ms = (offset === head ? 0 : elsewhereMs) + bytes / model.bytesPerMs;
  head = offset + bytes;
  return ms;
}

/** What one request took too long, the next ones make up for. */
function taking<T>(ms: number, work: () => T): T {
  const endMs = performance.now() + ms + owedMs;
  const result = work();
  Atomics.wait(never, 0, 0, Math.max(0, endMs - performance.now()));
  owedMs = Math.max(-MOST_CREDIT_MS, endMs - performance.now());
  return result;
}
