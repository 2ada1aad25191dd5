import { expect, test } from 'vitest';
import { storageAccess } from '../../../src/share/access.ts';
import { decodeSecret } from '../../../src/share/credentials.ts';
import { configFor, parseHostRealms } from '../../../src/share/kerberos/config.ts';
import { principalOfCache, principalsInKeytab } from '../../../src/share/kerberos/principals.ts';
import { parseMountOptions } from '../../../src/share/options.ts';
import { parseSource } from '../../../src/share/source.ts';
import { fc } from '../seeded.ts';

function number(value, width) {
  const bytes = Buffer.alloc(width);
  bytes.writeIntBE(value, 0, width);
  return bytes;
}

function principal(text, width) {
  const [name, realm] = text.split('@');
  const parts = [realm, ...name.split('/')].map((part) => Buffer.from(part));
  return Buffer.concat([
    number(parts.length - 1, width),
    ...parts.flatMap((part) => [number(part.length, width), part]),
  ]);
}

/** A deleted entry comes before each. */
const keytab = (...names) =>
  Buffer.concat([
    number(0x0502, 2),
    ...names.flatMap((name) => {
      const entry = Buffer.concat([principal(name, 2), Buffer.alloc(45, 0xfe)]);
      return [number(-3, 4), Buffer.alloc(3), number(entry.length, 4), entry];
    }),
  ]);

const cache = (name) =>
  Buffer.concat([
    number(0x0504, 2),
    number(4, 2),
    Buffer.alloc(4),
    number(1, 4),
    principal(name, 4),
  ]).toString('base64');

/** As a Secret's data arrive. */
function accessWith(values, options = '') {
  const data = Object.entries(values).map(([key, value]) => [key, Buffer.from(value).toString('base64')]);
  const secret = { label: 'the Secret', values: decodeSecret(Object.fromEntries(data)) };
  return storageAccess(
    parseSource('//nas/share'),
    secret,
    parseMountOptions([`sec=krb5,${options}`], 'image'),
  );
}

const word = fc.stringMatching(/^[a-zA-Zé0-9.$-]{1,12}$/);
const names = fc
  .tuple(fc.array(word, { minLength: 1, maxLength: 3 }), word)
  .map(([parts, realm]) => ({ name: parts.join('/'), realm }));
const format = ({ name, realm }) => `${name}@${realm}`;

test('the principals of any keytab and cache are read, and a keytab that lacks its end is refused', () => {
  fc.assert(
    fc.property(
      fc.uniqueArray(names, { minLength: 1, selector: format }),
      fc.integer({ min: 1, max: 45 }),
      (all, lost) => {
        const bytes = keytab(...all.map(format), format(all[0]));
        expect(principalsInKeytab(bytes)).toEqual(all);
        expect(principalsInKeytab(bytes.subarray(0, -lost))).toBeUndefined();
        expect(principalOfCache(Buffer.from(cache(format(all[0])), 'base64'))).toEqual(all[0]);
      },
    ),
  );
});

test('no bytes make the readers throw', () => {
  fc.assert(
    fc.property(fc.constantFrom(2, 3, 4), fc.uint8Array(), (version, rest) => {
      const bytes = Buffer.from([5, version, ...rest]);
      expect(() => [principalsInKeytab(bytes), principalOfCache(bytes)]).not.toThrow();
    }),
  );
});

test.for([
  [{ keytab: keytab('kim@A.ORG') }, '', 'keytab kim A.ORG'],
  [{ keytab: `${keytab('kim@A.ORG').toString('base64')}\n` }, '', 'keytab kim A.ORG'],
  [
    { username: 'HOME\\kim', password: 'old', keytab: keytab('x@A.ORG', 'Kim@A.ORG') },
    '',
    'keytab Kim A.ORG',
  ],
  [{ username: 'kim@b.org', keytab: keytab('kim@A.ORG', 'kim@B.ORG') }, '', 'keytab kim B.ORG'],
  [{ username: 'host/n1', keytab: keytab('n1@A.ORG', 'host/n1@A.ORG') }, '', 'keytab host/n1 A.ORG'],
  [{ username: 'kim@a.org', password: 'p' }, '', 'password kim A.ORG'],
  [{ username: 'HOME\\kim', password: 'p', domain: 'a.org' }, '', 'password kim A.ORG'],
  [{ username: 'HOME\\kim', password: 'p' }, 'guest', 'password kim undefined'],
  [{ krb5cc_7: cache('kim@A.ORG'), username: 'dummy', password: 'dummy' }, '', 'cache kim A.ORG'],
  [
    { krb5cc_7: cache('kim@A.ORG'), krb5cc_8: cache('lee@A.ORG') },
    'cruid=8,upcall_target=app',
    'cache lee A.ORG',
  ],
])('a login is understood: %#', ([values, options, expected]) => {
  const { credentials, parameters, mayBeGuest } = accessWith(values, options);
  expect(`${credentials.kerberos.kind} ${credentials.username} ${credentials.kerberos.realm}`).toBe(expected);
  expect(parameters.map(([name]) => name).join()).not.toMatch(/cruid|upcall/);
  expect(mayBeGuest).toBeUndefined();
});

test.for([
  [{ keytab: 'text' }, 'is not a whole keytab'],
  [{ username: 'lee', keytab: keytab('kim@A.ORG') }, 'only for "kim@A.ORG"'],
  [{ keytab: keytab('kim@A.ORG', 'lee@A.ORG') }, 'has no key "username"'],
  [{ keytab: keytab('kim@A\n[plugins]') }, 'the realm in the Secret'],
  [{ username: 'kim;creduid=0x1', password: 'p' }, 'the user in the Secret'],
  [{ username: '-k', password: 'p' }, 'the user in the Secret'],
  [{ username: 'kim', password: 'p', kdc: 'a, }' }, 'key "kdc"'],
  [{ krb5cc_1: 'text' }, 'is not a credential cache'],
  [{ krb5cc_1: cache('a@A'), krb5cc_2: cache('b@A') }, 'set the mount option cruid'],
])('a bad login is refused: %#', ([values, advice]) => {
  expect(() => accessWith(values)).toThrow(advice);
});

const HOST = `
  module /tmp/evil.so:x
  [libdefaults]
    # default_realm = NO.ORG
    default_realm = A.ORG
    default_ccache_name = KEYRING:persistent:%{uid}
  [realms]
    A.ORG = {
      kdc = one.a.org:88
      auth_to_local_names = {
        kim = root
      }
      kdc = two.a.org
    }
    B.ORG = {
      kdc = one.b.org
    }
  [domain_realm]
    .b.org = B.ORG`;

test("the host's krb5.conf gives realms and KDCs and nothing else, and the Secret comes first", () => {
  const host = parseHostRealms(HOST);
  const config = configFor({ kdcs: [] }, 'nas.b.org', host);
  expect(config).toMatchObject({ realm: 'A.ORG', kdcs: ['one.a.org:88', 'two.a.org'] });
  expect(config.text).toMatch(/kdc = one.b.org.*nas.b.org = B.ORG/s);
  expect(config.text).not.toMatch(/evil|KEYRING|root/);
  expect(configFor({ realm: 'B.ORG', kdcs: ['own'] }, 'nas', host).text).not.toContain('one.b.org');
  expect(configFor({ kdcs: [] }, 'nas.c.org', parseHostRealms('')).realm).toBe('C.ORG');
  expect(() => configFor({ kdcs: [] }, 'nas', parseHostRealms(''))).toThrow('user@EXAMPLE.ORG');
});

test("no mangling of the host's krb5.conf puts a line of its own into a mount's", () => {
  const pieces = fc.constantFrom(...HOST.split(/(?= )|(?<=\n)/), '\r', ' include /etc', '[plugins]');
  const plain = configFor({ realm: 'R', kdcs: [] }, 'nas.b.org', parseHostRealms('')).text.split('\n');
  fc.assert(
    fc.property(fc.array(fc.tuple(fc.nat(HOST.length), pieces)), (edits) => {
      const text = edits.reduce((all, [at, piece]) => all.slice(0, at) + piece + all.slice(at), HOST);
      const lines = configFor({ realm: 'R', kdcs: [] }, 'nas.b.org', parseHostRealms(text)).text.split('\n');
      for (const line of lines.filter((one) => !plain.includes(one)))
        expect(line).toMatch(/^([\w.-]+ = \{|kdc = [\w.:[\]-]+|nas\.b\.org = [\w.-]+)$/);
    }),
  );
});
