import { inspect } from 'node:util';
import { expect, test } from 'vitest';
import { Password } from '../../../src/base/password.ts';
import { formatCryptTable, parseCryptTable } from '../../../src/linux/dm-crypt.ts';
import { parseLuksMetadata, recogniseLuks } from '../../../src/linux/luks-metadata.ts';
import { countInodes } from '../../../src/linux/mkfs.ts';
import { parseCredentialsFile } from '../../../src/share/credentials.ts';
import { parsePassphrases } from '../../../src/volume/encryption/passphrases.ts';
import { parseRecord } from '../../../src/volume/format/record.ts';
import { planVolume } from '../../../src/volume/plan.ts';
import { formatLocation, parseLocation } from '../../../src/volume/settings/location.ts';
import { parseClass } from '../../../src/volume/settings/parameters.ts';
import { fc } from '../seeded.ts';

const GiB = 1024 ** 3;
const passphrases = (values) => parsePassphrases({ label: 'Secret a/b', values });
const metadata = () => ({
  keyslots: {
    0: { type: 'luks2', area: { offset: '32768', size: '258048', encryption: 'aes-xts-plain64' } },
  },
  segments: {
    0: {
      type: 'crypt',
      offset: '2097152',
      size: 'dynamic',
      iv_tweak: '0',
      encryption: 'aes-xts-plain64',
      sector_size: 4096,
    },
  },
  config: {},
});

test('a passphrase is its line of text, however it was saved, and prints as a placeholder', () => {
  const line = fc.stringMatching(/^[!-~][ -~äß]{0,60}$/);
  fc.assert(
    fc.property(line, fc.constantFrom('', '\n', '\r\n'), (text, ending) => {
      const fromFile = parseCredentialsFile(Buffer.from(`encryptionKey=${text}${ending}`));
      for (const values of [{ encryptionKey: text + ending }, { CRYPTO_KEY_VALUE: text + ending }, fromFile])
        expect(passphrases(values).current.reveal()).toBe(text);
    }),
  );
  const both = passphrases({ encryptionKey: 'hunter2', previousEncryptionKey: 'hunter1' });
  expect(inspect(both) + JSON.stringify(both)).not.toContain('hunter');
});

test('a previous passphrase that is the current one counts as none, or rekey would remove the only keyslot', () => {
  expect(passphrases({ encryptionKey: 'same', previousEncryptionKey: 'same\n' }).previous).toBeUndefined();
});

test.for([
  [{ password: 'hunter2' }, 'Secret a/b has no key "encryptionKey"'],
  [{ encryptionKey: ' ' }, 'key "encryptionKey" of Secret a/b is empty'],
  [{ CRYPTO_KEY_VALUE: '' }, 'key "CRYPTO_KEY_VALUE" of Secret a/b is empty'],
  [{ encryptionKey: 'hunter2', CRYPTO_KEY_VALUE: 'hunter3' }, 'differ: remove one'],
  [{ encryptionKey: 'hunter2\nmore' }, 'a second line'],
  [{ encryptionKey: 'hunter2'.repeat(80) }, 'key "encryptionKey" of Secret a/b'],
])('%j is refused, and not quoted', ([values, message]) => {
  expect(() => passphrases(values)).toThrow(message);
  expect(() => passphrases(values)).not.toThrow('hunter');
});

test('only an encrypted volume leaves format version 1, and its PV says so too', () => {
  const plan = (parameters) => {
    const volumeClass = parseClass({ source: '//nas/v', ...parameters }, [], { pvName: 'pv-1' });
    const record = planVolume({ pvName: 'pv-1', volumeClass, sizeBytes: GiB, accessModes: [], block: false });
    const options = formatLocation({ ...volumeClass.location, readOnlyMany: 'never' });
    return [
      parseRecord(JSON.stringify(record), 'it').formatVersion,
      options.encrypted,
      parseLocation(options).encrypted,
    ];
  };
  expect([{}, { encrypted: 'false' }, { encrypted: 'True' }].map(plan)).toEqual([
    [1, undefined, undefined],
    [1, undefined, undefined],
    [2, 'true', true],
  ]);
  expect(() => plan({ encrypted: 'ture' })).toThrow('parameter encrypted is "ture": use true or false');
});

test('a header is taken only with a strong cipher everywhere, and one plain segment', () => {
  expect(parseLuksMetadata(metadata(), 'it')).toEqual({
    segment: { cipher: 'aes-xts-plain64', ivTweak: 0, offsetBytes: 2097152, sectorBytes: 4096 },
    keyslots: [{ start: 32768, bytes: 258048 }],
  });
  const weak = fc.oneof(
    fc.string(),
    fc.constantFrom('cipher_null-ecb', 'aes-ecb', 'aes-xts-plain64 0', 'capi:xts(cipher_null)-plain64'),
  );
  const edits = fc.constantFrom(
    (json, text) => (json.segments[0].encryption = text),
    (json, text) => (json.keyslots[0].area.encryption = text),
    (json, text) => (json.segments[0].offset = `${text} `),
    (json, text) => (json.segments[0].integrity = { type: text }),
    (json) => (json.segments[1] = json.segments[0]),
    (json, text) => (json.config.requirements = { mandatory: [text] }),
  );
  fc.assert(
    fc.property(edits, weak, (edit, text) => {
      const json = metadata();
      edit(json, text);
      expect(() => parseLuksMetadata(json, 'it')).toThrow('the LUKS header of it');
    }),
  );
});

test('whatever follows the magic, the metadata that is read has a sane size', () => {
  fc.assert(
    fc.property(fc.uint8Array({ minLength: 10, maxLength: 10 }), fc.boolean(), (rest, isSecond) => {
      const magic = Buffer.from(isSecond ? '534b554cbabe' : '4c554b53babe', 'hex');
      const { metadataBytes } = recogniseLuks(
        Buffer.concat([Buffer.alloc(isSecond ? 16_384 : 0), magic, rest]),
      );
      expect(metadataBytes >= 16_384 && metadataBytes <= 4 * 1024 ** 2).toBe(true);
      expect(recogniseLuks(Buffer.from(rest))).toBeUndefined();
    }),
  );
});

test("a dm-crypt table gives its key back, also in the kernel's words", () => {
  const keys = fc.record({
    ivTweak: fc.nat(),
    sectors: fc.nat(),
    sectorBytes: fc.constantFrom(512, 4096),
    hex: fc.stringMatching(/^[0-9a-f]{128}$/),
  });
  fc.assert(
    fc.property(keys, ({ sectors, hex, ...rest }) => {
      const key = { ...rest, cipher: 'aes-xts-plain64', offsetBytes: sectors * 512, hex: new Password(hex) };
      const parsed = parseCryptTable(
        formatCryptTable('253:7', key).replace('2 allow_discards sector_size:512', '1 allow_discards'),
      );
      expect({ ...parsed, hex: parsed.hex.reveal() }).toEqual({ ...key, hex });
    }),
  );
});

test('the inodes of an encrypted ext4 are those of the docs', () => {
  expect(
    [1, 3, 10, 12, 100].map((size) => countInodes({ sizeBytes: size * 1024 ** 3, isEncrypted: true })),
  ).toEqual([65_536, 196_608, 196_608, 196_608, 1_638_400]);
});
