import { inspect } from 'node:util';
import { expect, test } from 'vitest';
import { decodeSecret, parseCredentials, parseCredentialsFile } from '../../../src/share/credentials.ts';
import { fc } from '../seeded.ts';

const read = (values, fallback?) => parseCredentials({ label: 'the Secret', values }, fallback);

test('a password is kept as typed, less a BOM and line ends', () => {
  const password = fc.stringMatching(/^[ a-z,$'"%\\=ä€]{0,20}$/);
  fc.assert(
    fc.property(
      password,
      fc.constantFrom('', '\n', '\r\n'),
      fc.constantFrom('', '\uFEFF'),
      (typed, end, bom) => {
        const bytes = Buffer.from(`${bom}${typed}${end}`);
        const values = decodeSecret({ username: btoa(`kim${end}`), password: bytes.toString('base64') });
        expect(read(values).password.reveal()).toBe(typed);
        expect(read(values).username).toBe('kim');
      },
    ),
  );
});

test.for([
  [{ username: 'HOME\\kim' }, { username: 'kim', domain: 'HOME' }],
  [{ username: 'HOME/kim' }, { username: 'kim', domain: 'HOME' }],
  [{ username: 'kim@home.example' }, { username: 'kim@home.example' }],
  [
    { username: 'kim', domain: 'HOME\n' },
    { username: 'kim', domain: 'HOME' },
  ],
])('%j names the account %j', ([values, account]) =>
  expect(read({ ...values, password: 'x' })).toMatchObject(account),
);

test('with no Secret it is a guest', () => expect(parseCredentials(undefined).username).toBeUndefined());

test("the source's user serves where the Secret has none", () => {
  expect(read({ password: 'x' }, { username: 'kim', domain: 'HOME' })).toMatchObject({
    username: 'kim',
    domain: 'HOME',
  });
});

test('a missing key is named, beside the keys that are there', () => {
  expect(() => read({ user: 'kim', password: 'x' })).toThrow(
    'no key "username" (its keys: "user", "password")',
  );
});

test.for(['two\nS3cr3t', 'S3cr3t'.repeat(50), 'S3cr3t\uFFFD'])(
  'a bad password is refused and not shown',
  (password) => {
    expect(() => read({ username: 'kim', password })).toThrow(
      expect.objectContaining({ message: expect.not.stringContaining('S3cr3t') }),
    );
  },
);

test('credentials print without their password', () => {
  const credentials = read({ username: 'kim', password: 'S3cr3t' });
  expect(
    `${JSON.stringify(credentials)}${inspect(credentials, { showHidden: true })}${credentials.password}`,
  ).not.toContain('S3cr3t');
});

test.for([
  'username=kim\npassword=a=b, c\ndomain=HOME\n',
  '\uFEFF# nas\r\nuser = kim\r\npass = a=b, c\r\nworkgroup = HOME',
])('a credentials file is read: %j', (text) => {
  expect(parseCredentialsFile(Buffer.from(text))).toEqual({
    username: 'kim',
    password: 'a=b, c',
    domain: 'HOME',
  });
});

test('a credentials file reads the same with any BOM, indent and line ends', () => {
  fc.assert(
    fc.property(
      fc.stringMatching(/^[ a-z#;$'"%\\=ä€]{0,20}$/),
      fc.constantFrom('', '\uFEFF'),
      fc.constantFrom('\n', '\r\n', '\r'),
      fc.constantFrom('', '  ', '\t'),
      fc.nat(2),
      (password, bom, end, indent, endings) => {
        const lines = ['# the NAS', '', 'vers=3.0', `${indent}Username=kim`, `${indent}password=${password}`];
        expect(parseCredentialsFile(Buffer.from(bom + lines.join(end) + end.repeat(endings)))).toEqual({
          username: 'kim',
          password,
        });
      },
    ),
  );
});

test.for([
  [Buffer.from('password=S3cr3t\nusername=\n'), 'line 2 of it has an empty username='],
  [Buffer.from('username=kim\npassword: S3cr3t'), 'line 2 of it does not start with'],
  [Buffer.from('username=kim\nS3cr3t=x'), 'line 2 of it does not start with'],
  [Buffer.from('username=kim\npassword=S3cr3tä', 'latin1'), 'line 2 of it is not UTF-8 after password='],
])('a faulty line is named and not shown: %s', ([bytes, message]) => {
  expect(() => parseCredentialsFile(bytes, 'it')).toThrow(message);
  expect(() => parseCredentialsFile(bytes, 'it')).not.toThrow('S3cr3t');
});

const otherEncodings = Object.entries({
  'Latin-1': (text) => Buffer.from(text, 'latin1'),
  'UTF-16LE': (text) => Buffer.from(text, 'utf16le'),
  'UTF-16LE with a BOM': (text) => Buffer.from(`\uFEFF${text}`, 'utf16le'),
  'UTF-16BE with a BOM': (text) => Buffer.from(`\uFEFF${text}`, 'utf16le').swap16(),
});

test.for(otherEncodings)('a password in %s is refused with the fix, and not shown', ([, encode]) => {
  const values = decodeSecret({ username: btoa('kim'), password: encode('päss\r\n').toString('base64') });
  expect(() => read(values)).toThrow(/^key "password" of the Secret is not UTF-8: store it again in UTF-8$/);
  expect(() => parseCredentialsFile(encode('username=kim\r\npassword=päss\r\n'), 'it')).toThrow(
    /^(line 2 of it is not UTF-8 after password=|it is not UTF-8, and may be UTF-16): save the file as UTF-8$/,
  );
});

test('ASCII in UTF-16 with no BOM is refused too, though its bytes are valid UTF-8', () => {
  const password = Buffer.from('pass', 'utf16le').toString('base64');
  expect(() => read(decodeSecret({ username: btoa('kim'), password }))).toThrow('is not UTF-8');
});

test('bytes that are no text do no harm in a key that loopnas does not read', () => {
  const password = Buffer.from('päss').toString('base64');
  const values = decodeSecret({ username: btoa('kim'), password, keytab: btoa('\xff\0\xfe') });
  expect(read(values).password.reveal()).toBe('päss');
});
