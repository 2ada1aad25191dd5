import { readFile } from 'node:fs/promises';
import { expect, test } from 'vitest';
import { withDeadline, within } from '../../../src/base/time.ts';

const stall = (ms) => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, ms);

test('an answer that came while the process could not run is not late', async () => {
  const waiting = within(600, readFile(import.meta.filename), () => new Error('late'));
  stall(900);
  await expect(waiting).resolves.toBeDefined();
});

test('work that never ends is late, and the error says where it stood', async () => {
  const work = ({ report }) => new Promise(() => report('locking the image'));
  await expect(withDeadline(10, work)).rejects.toThrow('still locking the image');
});
