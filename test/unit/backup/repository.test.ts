import { expect, test } from 'vitest';
import { explainFailure } from '../../../src/backup/failures.ts';
import { parseRepository } from '../../../src/backup/repository.ts';
import { fc } from '../seeded.ts';

const parse = (location, more = {}) =>
  parseRepository({
    label: 'Secret a/b',
    values: { RESTIC_REPOSITORY: location, RESTIC_PASSWORD: 'hunter2', ...more },
  });
const ssh = { SSH_PRIVATE_KEY: 'key', SSH_KNOWN_HOSTS: 'host' };

test('a line end is dropped, and spaces in the password stay', () => {
  expect(parse('rest:http://nas/a\r\n', { RESTIC_PASSWORD: ' p w \n' }).variables).toEqual({
    RESTIC_REPOSITORY: 'rest:http://nas/a',
    RESTIC_PASSWORD: ' p w ',
  });
});

test('no key that could run a program or read a file reaches restic', () => {
  const keys = [
    'LD_PRELOAD',
    'PATH',
    'RESTIC_PASSWORD_COMMAND',
    'RESTIC_PASSWORD_FILE',
    'RESTIC_CACERT',
    'AWS_SHARED_CREDENTIALS_FILE',
    'AWS_PROFILE',
  ];
  const { variables } = parse('s3:nas/a', {
    AWS_ACCESS_KEY_ID: 'id',
    ...Object.fromEntries(keys.map((key) => [key, '/x'])),
  });
  expect(Object.keys(variables).sort()).toEqual([
    'AWS_ACCESS_KEY_ID',
    'RESTIC_PASSWORD',
    'RESTIC_REPOSITORY',
  ]);
});

test.for([
  ['/srv/restic', {}, 'start it with s3:'],
  ['local:/etc', {}, 'start it with s3:'],
  ['rclone:a:b', {}, 'start it with s3:'],
  ['s3:nas/a', {}, 'has no key "AWS_ACCESS_KEY_ID"'],
  ['sftp:-oProxyCommand=x:/a', ssh, 'is no SFTP location'],
  ['sftp://kim:hunter2@nas/a', ssh, 'with no password'],
  ['sftp:kim@nas:/a', { SSH_PRIVATE_KEY: 'key' }, 'ssh-keyscan'],
  ['//nas/backups', { username: 'kim' }, 'has no key "password"'],
  ['//nas/backups', { mountOptions: 'sec=krb5' }, 'needs a login'],
  ['rest:http://nas', { RESTIC_PASSWORD: '\n' }, 'is empty'],
])('%s with %j is refused', ([location, more, advice]) => {
  expect(() => parse(location, more)).toThrow(new RegExp(`^(?!.*hunter2).*${advice}`));
});

test.for(['sftp:kim@nas:/a', 'sftp:nas:a', 'sftp://kim@nas:2222//a', 'sftp://kim@[fd00::5]/a'])(
  '%s is taken',
  (location) => {
    expect(parse(location, ssh).ssh).toEqual({ key: 'key\n', knownHosts: 'host\n' });
  },
);

test('a password in the location or in what restic says reaches no message', () => {
  fc.assert(
    fc.property(fc.stringMatching(/^[\w@:%$!-]{0,12}$/), fc.constantFrom(1, 10, 11, 12), (rest, exitCode) => {
      const location = `rest:https://kim:Zq9${rest}@nas/a`;
      const repository = parse(location);
      expect(repository.label).toBe('rest:https://nas/a');
      const { message } = explainFailure(repository, exitCode, [
        `locked: Head "${location}" with hunter2: 401`,
      ]);
      expect(message).not.toMatch(/Zq9|hunter2/);
    }),
  );
});
