// A writer of large files on a node. Each chunk that it is told is safe is compared with the image on the server.
import assert from 'node:assert/strict';
import { createHash, randomInt } from 'node:crypto';
import { createInterface } from 'node:readline';
import { exec, HopelessError, waitFor } from '../lab/index.ts';
import { openImage } from './luks.ts';
import { imageOf, MiB } from './storage.ts';

const CHUNK_BYTES = 8 * MiB;
const SLOTS = 2;
const SHIFTS = 2048;
const LONGEST_REST_MS = 10_000;

// It overwrites the slots of one file in turn, so no write to the journal can give a lost one away. A chunk
// is a window on fixed noise, which moves on by 512 bytes a step. Each step waits for a line on stdin.
const WRITE = String.raw`
import fcntl, json, mmap, os, struct, sys
path, how, first = sys.argv[1], sys.argv[2], int(sys.argv[3])
size, noise = ${CHUNK_BYTES}, mmap.mmap(-1, ${CHUNK_BYTES + MiB})
noise.write(sys.stdin.buffer.read(${MiB}) * ${CHUNK_BYTES / MiB + 1})
fd = os.open(path, os.O_WRONLY | os.O_CREAT | (0 if how == 'buffered' else os.O_DIRECT))
os.posix_fallocate(fd, 0, size * ${SLOTS})
extents = bytearray(struct.pack('QQIIII', 0, size * ${SLOTS}, 1, 0, 256, 0) + bytes(56 * 256))
fcntl.ioctl(fd, 0xC020660B, extents)
print(json.dumps([struct.unpack_from('QQQ', extents, 32 + 56 * n) for n in range(struct.unpack_from('I', extents, 20)[0])]), flush=True)
for step, _ in enumerate(sys.stdin.buffer):
    start = (first + step) % ${SHIFTS} * 512
    chunk, offset = memoryview(noise)[start:start + size], step % ${SLOTS} * size
    assert os.pwrite(fd, chunk, offset) == size
    os.fsync(fd)
    print(step, flush=True)`;

const period = createHash('shake256', { outputLength: MiB }).digest();
const noise = Buffer.concat(Array(CHUNK_BYTES / MiB + 1).fill(period));

/**
 * `how` is `buffered`, or `direct`, which for seven steps in eight is from memory that is not aligned to a page.
 * After each step it waits `rest` times as long as that took, unless a caller waits for it.
 */
export function startStream(node, { volume, path }, how, { rest = 0 } = {}) {
  const first = randomInt(SHIFTS);
  let image = openImage(imageOf(volume));
  const argv = ['python3', '-c', WRITE, `${path}/stream`, how, String(first)];
  const subprocess = exec(node, argv, { reject: false, buffer: { stdout: false } });
  subprocess.stdin.on('error', () => undefined).write(period);

  let [stepsAllowed, stepsAwaited, allowedMs, resting] = [0, 0, 0, undefined];
  const allowStep = () => {
    clearTimeout(resting);
    [stepsAllowed, allowedMs, resting] = [stepsAllowed + 1, performance.now(), undefined];
    if (subprocess.stdin.writable) subprocess.stdin.write('\n');
  };
  // One that never rests fills a slot while the other is compared.
  while (stepsAllowed < (rest ? 1 : SLOTS)) allowStep();

  let [extents, lastStep, heldLines] = [];
  const isOnServer = (step) => {
    const [start, found] = [(step % SLOTS) * CHUNK_BYTES, Buffer.alloc(CHUNK_BYTES)];
    for (const [logical, physical, bytes] of extents) {
      const [from, to] = [Math.max(logical, start), Math.min(logical + bytes, start + CHUNK_BYTES)];
      if (from < to) image.read(found.subarray(from - start, to - start), physical + from - logical);
    }
    const shift = ((first + step) % SHIFTS) * 512;
    return found.equals(noise.subarray(shift, shift + CHUNK_BYTES));
  };
  const stream = {
    acknowledgedMiB: 0,
    /** The steps that were acknowledged and are not whole on the server. */
    lost: [],
    isRunning: true,
    /** What it died of, or nothing if it was stopped. Rejects if a write was lost. */
    async ended() {
      const { exitCode, stderr } = await subprocess;
      assert.deepEqual(stream.lost, [], `acknowledged ${how} writes on ${node} were lost`);
      return exitCode === 0 ? '' : stderr || `exit ${exitCode}`;
    },
    stop() {
      subprocess.stdin.end();
      return stream.ended();
    },
    /** Leaves the server's disk alone during `work`, and then looks whether the last chunk is still on it. */
    async during(work) {
      heldLines = [];
      image.close();
      await work();
      image = openImage(imageOf(volume));
      const isBeingOverwritten = stepsAllowed > lastStep + SLOTS;
      if (lastStep !== undefined && !isBeingOverwritten && !isOnServer(lastStep)) stream.lost.push(lastStep);
      const lines = heldLines;
      heldLines = undefined;
      lines.forEach(onLine);
    },
    /** Waits for a chunk that was begun after this call. */
    advance() {
      stepsAwaited = stream.acknowledgedMiB / (CHUNK_BYTES / MiB) + (resting ? 1 : 2);
      const goal = (stepsAwaited * CHUNK_BYTES) / MiB;
      if (resting) allowStep();
      const hasAdvanced = async () => {
        if (stream.lost.length > 0) throw new HopelessError(`acknowledged writes on ${node} were lost`);
        if (!stream.isRunning) throw new HopelessError(`the stream on ${node} died: ${await stream.ended()}`);
        return stream.acknowledgedMiB >= goal;
      };
      return waitFor(`the stream on ${node} to go on`, hasAdvanced, { intervalMs: 50 });
    },
  };
  const onLine = (line) => {
    if (heldLines) return void heldLines.push(line);
    if (!extents) return void (extents = JSON.parse(line));
    lastStep = Number(line);
    if (!isOnServer(lastStep)) stream.lost.push(lastStep);
    stream.acknowledgedMiB += CHUNK_BYTES / MiB;
    // The step after the awaited one begins at once too, so that the caller's next fault meets a write.
    if (!rest || lastStep < stepsAwaited) return allowStep();
    resting = setTimeout(allowStep, Math.min(LONGEST_REST_MS, rest * (performance.now() - allowedMs)));
  };
  createInterface(subprocess.stdout)
    .on('line', onLine)
    .on('close', () => image.close());
  void subprocess.then(() => (stream.isRunning = false));
  return stream;
}
