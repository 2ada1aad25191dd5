// What a LUKS2 header says of itself. Nothing signs it, so whoever can write the image can change it.
import * as z from 'zod';
import { Problem } from '../base/errors.ts';
import { quote } from '../base/text.ts';
import type { Extent } from './file.ts';

/** Where a LUKS image has its data, and how that is encrypted. */
export interface Segment {
  cipher: string;
  ivTweak: number;
  offsetBytes: number;
  sectorBytes: number;
}

export interface LuksMetadata {
  segment: Segment;
  /** Where each passphrase's copy of the volume key is. */
  keyslots: Extent[];
}

/** The header starts with two copies of the metadata, usually of this size each. */
export const USUAL_METADATA_BYTES = 16_384;
/** Enough of an image for `recogniseLuks`. */
export const LUKS_HEAD_BYTES = USUAL_METADATA_BYTES + 4096;

const MAX_METADATA_BYTES = 4 * 1024 ** 2;
const MAX_KEYSLOT_BYTES = 1024 ** 2;
const MAGICS = [
  { start: 0, hex: '4c554b53babe' },
  { start: USUAL_METADATA_BYTES, hex: '534b554cbabe' },
];
// With the null cipher in the segment a node would write plaintext, and in a keyslot it would take the server's key.
const STRONG_CIPHER = /^((aes|serpent|twofish)-xts-plain64|xchacha(12|20),aes-adiantum-plain64)$/;

const number = z
  .string()
  .regex(/^\d{1,15}$/)
  .transform(Number);
const schema = z.object({
  keyslots: z.record(
    z.string(),
    z.object({
      type: z.literal('luks2'),
      area: z.object({
        offset: number,
        size: number.pipe(z.number().max(MAX_KEYSLOT_BYTES)),
        encryption: z.string(),
      }),
    }),
  ),
  segments: z.strictObject({
    0: z.strictObject({
      type: z.literal('crypt'),
      offset: number,
      size: z.literal('dynamic'),
      iv_tweak: number,
      encryption: z.string(),
      sector_size: z.literal([512, 1024, 2048, 4096]),
    }),
  }),
  config: z.object({ requirements: z.object({ mandatory: z.tuple([]).optional() }).optional() }),
});

/** Goes by the first copy of the metadata, or if that is gone by the second. */
export function recogniseLuks(head: Buffer): { version: number; metadataBytes: number } | undefined {
  const found = MAGICS.find(
    ({ start, hex }) => head.length >= start + 16 && head.toString('hex', start, start + 6) === hex,
  );
  if (!found) return undefined;
  const stated = Number(head.readBigUInt64BE(found.start + 8));
  const isValid =
    stated >= USUAL_METADATA_BYTES && stated <= MAX_METADATA_BYTES && Number.isInteger(Math.log2(stated));
  return {
    version: head.readUInt16BE(found.start + 6),
    metadataBytes: isValid ? stated : USUAL_METADATA_BYTES,
  };
}

/** Reads the JSON that cryptsetup prints, and refuses all but one strongly encrypted segment. */
export function parseLuksMetadata(json: unknown, image: string): LuksMetadata {
  const { data, error } = schema.safeParse(json);
  if (!data) {
    throw new Problem(
      'unsupported',
      `the LUKS header of ${image} asks for what loopnas does not do (see ${quote(error.issues[0]?.path.join('.') ?? '')} in \`cryptsetup luksDump --dump-json-metadata\`): finish any re-encryption, and use neither --integrity nor --hw-opal`,
    );
  }
  const {
    encryption: cipher,
    iv_tweak: ivTweak,
    offset: offsetBytes,
    sector_size: sectorBytes,
  } = data.segments[0];
  const areas = Object.values(data.keyslots).map(({ area }) => area);
  const weak = [cipher, ...areas.map(({ encryption }) => encryption)].find(
    (name) => !STRONG_CIPHER.test(name),
  );
  if (weak !== undefined) {
    throw new Problem(
      'unsupported',
      `the LUKS header of ${image} names the cipher ${quote(weak)}, which loopnas refuses. If loopnas made the image, someone has changed its header: restore it from a snapshot or a backup. Otherwise run \`cryptsetup reencrypt --cipher aes-xts-plain64\` on it`,
    );
  }
  return {
    segment: { cipher, ivTweak, offsetBytes, sectorBytes },
    keyslots: areas.map(({ offset, size }) => ({ start: offset, bytes: size })),
  };
}
