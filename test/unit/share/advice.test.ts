import { expect, test } from 'vitest';
import { storageAccess } from '../../../src/share/access.ts';
import { explainMountError, explainShareError } from '../../../src/share/advice.ts';
import { guardLogin } from '../../../src/share/login-guard.ts';
import { parseMountOptions } from '../../../src/share/options.ts';
import { Share } from '../../../src/share/share.ts';
import { parseSource } from '../../../src/share/source.ts';

const accessWith = (options = '', password = 'x') =>
  storageAccess(
    parseSource('//nas/vols'),
    { label: '', values: { username: 'kim', password } },
    parseMountOptions([options], 'image'),
  );
const failure = (code) => Object.assign(new Error(code), { code });

test.for([
  ['EREMOTE', '', 'DFS referral'],
  ['ENOKEY', '', 'Set source to the link itself'],
  ['ENOKEY', 'sec=krb5', 'request-key'],
  ['ENODEV', '', 'modprobe cifs'],
  ['EKEYREVOKED', '', 'locked'],
  ['EBADMSG', '', 'failed with EBADMSG'],
])('%s with %j has its own sentence', ([code, options, words]) => {
  expect(explainMountError(failure(code), accessWith(options)).message).toContain(words);
});

test('a refused password reaches the server once, and a changed one at once', async () => {
  let logins = 0;
  const refuse = async () => {
    logins++;
    throw failure('EACCES');
  };
  const attempts = await Promise.allSettled(
    Array.from({ length: 10 }, () => guardLogin(accessWith(), refuse)),
  );
  expect(attempts.map(({ reason }) => reason.code)).toEqual(Array(10).fill('EACCES'));
  expect(logins).toBe(1);
  expect(await guardLogin(accessWith('', 'mended'), async () => 'in')).toBe('in');
});

test.for(['ENOENT', 'EXDEV', 'EBUSY', 'EIO', 'EACCES', 'EBADMSG'])(
  "%s from a share names the file by the server's path",
  async (code) => {
    const share = new Share(accessWith().source, '/proc/self/fd/9/.');
    const path = share.localPath('a/b');
    const error = await share
      .run(() => Promise.reject(Object.assign(new Error(`${code}: open '${path}'`), { code, path })))
      .catch((error) => explainShareError(error, accessWith()));
    expect(error.message).toContain('//nas/vols/a/b');
    expect(error.message).not.toContain('/proc');
  },
);

test('a full disk of this host is not blamed on the share', () => {
  const error = Object.assign(failure('ENOSPC'), { path: '/tmp/image' });
  expect(explainShareError(error, accessWith())).toBe(error);
});
