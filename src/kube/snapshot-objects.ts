// The objects of the VolumeSnapshot API, which the library does not know, as far as a driver needs them.
import * as z from 'zod';

export const SNAPSHOT_GROUP = 'snapshot.storage.k8s.io';
export const SNAPSHOT_API = { group: SNAPSHOT_GROUP, version: 'v1' };

const text = z.string().optional();
const strings = z.record(z.string(), z.string()).optional();

/** Any custom object. Its times are Dates, as in the library's own models. */
export const customObjectSchema = z.object({
  metadata: z
    .object({
      namespace: text,
      name: text,
      uid: text,
      resourceVersion: text,
      labels: strings,
      annotations: strings,
      finalizers: z.array(z.string()).optional(),
      creationTimestamp: z.coerce.date().optional(),
      deletionTimestamp: z.coerce.date().optional(),
    })
    .optional(),
});

export const volumeSnapshotSchema = customObjectSchema.extend({
  status: z.object({ boundVolumeSnapshotContentName: text, readyToUse: z.boolean().optional() }).optional(),
});

export const snapshotClassSchema = customObjectSchema.extend({ parameters: strings });

export const snapshotContentSchema = customObjectSchema.extend({
  spec: z.object({
    driver: z.string(),
    deletionPolicy: z.string(),
    source: z.object({ volumeHandle: text, snapshotHandle: text }),
    volumeSnapshotClassName: text,
    volumeSnapshotRef: z.object({ namespace: text, name: text, uid: text }),
  }),
  // `creationTime` is left out: it counts nanoseconds, which a number cannot hold exactly.
  status: z
    .object({
      snapshotHandle: text,
      readyToUse: z.boolean().optional(),
      error: z.object({ message: text }).optional(),
    })
    .optional(),
});

export const dataDownloadSchema = z.object({
  spec: z.object({ targetVolume: z.object({ namespace: z.string(), pvc: z.string() }) }),
});

export type VolumeSnapshot = z.infer<typeof volumeSnapshotSchema>;
export type VolumeSnapshotClass = z.infer<typeof snapshotClassSchema>;
export type VolumeSnapshotContent = z.infer<typeof snapshotContentSchema>;

/** Says which field is wrong in one line, where zod would print all its findings. */
export function parseObject<T>(schema: z.ZodType<T>, label: string, json: unknown): T {
  const result = schema.safeParse(json);
  if (result.success) return result.data;
  const [issue] = result.error.issues;
  throw new Error(`${label} is malformed at "${issue?.path.join('.')}": ${issue?.message}`);
}
