import { beforeEach, expect, test, vi } from 'vitest';
import { storageAccess } from '../../../src/share/access.ts';
import { guardLogin } from '../../../src/share/login-guard.ts';
import { parseMountOptions } from '../../../src/share/options.ts';
import { parseSource } from '../../../src/share/source.ts';

const refused = Object.assign(new Error('refused'), { code: 'EACCES' });
const accessTo = (folder, password) =>
  storageAccess(
    parseSource(`//nas/share/${folder}`),
    { label: '', values: { username: 'kim', password } },
    parseMountOptions([], 'image'),
  );

beforeEach(() => {
  vi.useFakeTimers();
  return () => vi.useRealTimers();
});

test('however many sources keep asking, a wrong password fails at most 3 logins in 10 minutes', async () => {
  let failures = 0;
  const fail = () => (failures++, Promise.reject(refused));
  for (let seconds = 0; seconds < 600; seconds += 5) {
    await Promise.allSettled(
      ['a', 'b', 'c', 'd'].map((folder) => guardLogin(accessTo(folder, 'wrong'), fail, fail)),
    );
    await vi.advanceTimersByTimeAsync(5000);
  }
  expect(failures).toBe(3);
  expect(await guardLogin(accessTo('a', 'mended'), async () => 'mounted', fail)).toBe('mounted');
});

test('a forbidden folder keeps no other from its login', async () => {
  const isRight = () => Promise.resolve();
  await expect(
    guardLogin(accessTo('forbidden', 'right'), () => Promise.reject(refused), isRight),
  ).rejects.toBe(refused);
  expect(await guardLogin(accessTo('open', 'right'), async () => 'mounted', isRight)).toBe('mounted');
});
