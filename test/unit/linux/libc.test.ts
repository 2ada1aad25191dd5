import { expect, test } from 'vitest';
import { call, callNow } from '../../../src/linux/libc.ts';

test('a call for each of a thousand volumes can be under way at once', async () => {
  const answers = await Promise.all(Array.from({ length: 1000 }, () => call('getpagesize')));
  expect(answers).toEqual(Array(1000).fill(callNow('getpagesize')));
});
