import { getSystemErrorName } from 'node:util';
import { expect, test, vi } from 'vitest';
import { isFromBreak, throughReconnects } from '../../../src/share/reconnects.ts';

const failure = (code) => Object.assign(new Error(code), { code });
const run = (call) => throughReconnects((work) => work(), call);

test.concurrent.for(['EAGAIN', 'EINTR', 'ECONNABORTED', 'EDEADLOCK', getSystemErrorName(-35)])(
  'a call that met a break with %s is repeated',
  async (code) => {
    expect(await run(vi.fn().mockRejectedValueOnce(failure(code)).mockResolvedValue('done'))).toBe('done');
  },
);

test.concurrent.for([
  ['EAGAIN', 5, true],
  ['EBADF', 1, true],
  ['ENOSPC', 1, false],
  ['EIO', 1, false],
])('a call that keeps failing with %s is made %i times', async ([code, times, isBreak]) => {
  const call = vi.fn().mockRejectedValue(failure(code));
  const error = await run(call).catch((error) => error);
  expect([error.code, call.mock.calls.length, isFromBreak(error)]).toEqual([code, times, isBreak]);
});
