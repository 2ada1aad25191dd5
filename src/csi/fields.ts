import * as z from 'zod';
import { Problem } from '../base/errors.ts';
import { formatQuantity } from '../base/quantity.ts';
import type { SecretValues } from '../share/credentials.ts';

export const MAX_STRING_BYTES = 128;
const MAX_MAP_BYTES = 4096;
const REQUIRED = 'is required';

const bytesIn = (texts: string[]): number => Buffer.byteLength(texts.join(''));
const required = z.string().min(1, REQUIRED);

export const identifier = required.refine(
  (text) => bytesIn([text]) <= MAX_STRING_BYTES,
  `is over ${MAX_STRING_BYTES} bytes`,
);
/** What a caller asks a volume or a snapshot to be called. */
export const name = identifier.refine(
  (text) => !/\p{Cc}/u.test(text.replace(/[\t\n\r]/g, '')),
  'contains a control character',
);
/** It is longer than its volume's id, and so may pass the limit where that does not. */
export const snapshotId = required.max(4095, 'is over 4095 bytes');
export const path = required.max(4095, 'is over 4095 bytes');
export const stringMap = z
  .record(z.string(), z.string())
  .refine((map) => bytesIn(Object.entries(map).flat()) <= MAX_MAP_BYTES, 'is over 4 KiB');

export const secrets = stringMap.transform((values): SecretValues | undefined =>
  Object.keys(values).length > 0 ? { label: 'the Secret', values } : undefined,
);

const accessModes = {
  SINGLE_NODE_WRITER: 'ReadWriteOnce',
  SINGLE_NODE_MULTI_WRITER: 'ReadWriteOnce',
  SINGLE_NODE_SINGLE_WRITER: 'ReadWriteOncePod',
  SINGLE_NODE_READER_ONLY: 'ReadOnlyMany',
  MULTI_NODE_READER_ONLY: 'ReadOnlyMany',
  // Readers beside a writer would see an image change under them, so this too needs a directory.
  MULTI_NODE_SINGLE_WRITER: 'ReadWriteMany',
  MULTI_NODE_MULTI_WRITER: 'ReadWriteMany',
};

export const capability = z
  .object(
    {
      block: z.object({}).nullish(),
      mount: z
        .object({
          fsType: z.string(),
          mountFlags: z.array(z.string()).refine((flags) => bytesIn(flags) <= MAX_MAP_BYTES, 'is over 4 KiB'),
          volumeMountGroup: z.string(),
        })
        .nullish(),
      accessMode: z.object(
        { mode: z.enum(Object.keys(accessModes) as (keyof typeof accessModes)[], 'is not a known mode') },
        REQUIRED,
      ),
    },
    REQUIRED,
  )
  .refine(({ block, mount }) => Boolean(block) !== Boolean(mount), 'needs exactly one of block and mount');
export type Capability = z.infer<typeof capability>;

export const capabilities = z.array(capability).min(1, REQUIRED);

/** The access mode in the words of Kubernetes. */
export function accessModeOf({ accessMode }: Capability): string {
  return accessModes[accessMode.mode];
}

const bytes = z.number().nonnegative('is negative');
export const capacityRange = z.object({ requiredBytes: bytes, limitBytes: bytes }, REQUIRED);
export type CapacityRange = z.infer<typeof capacityRange>;

export function isInRange(sizeBytes: number, range: CapacityRange | null | undefined): boolean {
  return sizeBytes >= (range?.requiredBytes ?? 0) && sizeBytes <= (range?.limitBytes || Infinity);
}

export function requireInRange(sizeBytes: number, range: CapacityRange | null | undefined): void {
  if (isInRange(sizeBytes, range)) return;
  throw new Problem(
    'range',
    `the volume would be ${formatQuantity(sizeBytes)}, which is outside capacity_range: raise limit_bytes`,
  );
}
