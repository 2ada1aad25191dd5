// The kubelet hands a FlexVolume its Secret as an argument, which every user of the node can read. So the controller
// gives such a PV a Secret whose values are encrypted, with a key that the agents have as a file.
import { createCipheriv, createDecipheriv, randomBytes } from 'node:crypto';
import * as z from 'zod';
import { secretValuesSchema } from './credentials.ts';

/** The keys of such a Secret: for the nodes, for the controller, and in place of the first why there is none. */
export const SEALED = { node: 'loopnas-sealed', controller: 'loopnas-sealed-login', fault: 'loopnas-fault' };
export const SEAL_KEY_BYTES = 32;

const CIPHER = 'aes-256-gcm';
const [NONCE_BYTES, TAG_BYTES] = [12, 16];

const contentSchema = z.object({
  secret: secretValuesSchema,
  /** The one volume and namespace that it serves, since whoever has seen the argument could put it in a Secret. */
  volume: z.string().optional(),
  namespace: z.string().optional(),
});
export type SealedContent = z.infer<typeof contentSchema>;

export function seal(key: Buffer, content: SealedContent): string {
  const nonce = randomBytes(NONCE_BYTES);
  const cipher = createCipheriv(CIPHER, key, nonce);
  const body = Buffer.concat([cipher.update(JSON.stringify(content)), cipher.final()]);
  return Buffer.concat([nonce, cipher.getAuthTag(), body]).toString('base64');
}

/** Undefined if it was sealed with another key, or has been changed. */
export function unseal(key: Buffer, text: string): SealedContent | undefined {
  const bytes = Buffer.from(text, 'base64');
  try {
    const decipher = createDecipheriv(CIPHER, key, bytes.subarray(0, NONCE_BYTES), {
      authTagLength: TAG_BYTES,
    });
    decipher.setAuthTag(bytes.subarray(NONCE_BYTES, NONCE_BYTES + TAG_BYTES));
    const json = Buffer.concat([decipher.update(bytes.subarray(NONCE_BYTES + TAG_BYTES)), decipher.final()]);
    return contentSchema.parse(JSON.parse(json.toString()));
  } catch {
    return undefined;
  }
}
