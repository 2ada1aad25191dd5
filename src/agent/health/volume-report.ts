// What an agent says of the volumes and shares that its node has mounted. It is signed as its status is.
import * as z from 'zod';
import { usersSchema } from './stop-report.ts';

export const VOLUMES_PATH = '/volumes';

const amountsSchema = z.object({ total: z.number(), used: z.number(), available: z.number() });

const mountedVolumeSchema = z.object({
  /** An image's place on its share. */
  id: z.string().optional(),
  users: usersSchema,
  state: z.enum(['healthy', 'away', 'fenced', 'failed']),
  message: z.string(),
  /** Of an image's filesystem. */
  fill: z.object({ bytes: amountsSchema, inodes: amountsSchema.optional() }).optional(),
  allocatedBytes: z.number().optional(),
  traffic: z.object({ readBytes: z.number(), writtenBytes: z.number() }).optional(),
  /** What the agent is doing for a snapshot or a clone. */
  copying: z.string().optional(),
});

/** Anyone who reaches the node can read this, so it must hold no secret. */
export const volumeReportSchema = z.object({
  version: z.string(),
  volumes: z.array(mountedVolumeSchema),
  shares: z.array(
    z.object({
      id: z.string(),
      isUp: z.boolean(),
      space: z.object({ totalBytes: z.number(), freeBytes: z.number() }).optional(),
    }),
  ),
});

export type MountedVolume = z.infer<typeof mountedVolumeSchema>;
export type VolumeReport = z.infer<typeof volumeReportSchema>;
