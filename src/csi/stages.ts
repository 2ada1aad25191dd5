import { join } from 'node:path';
import * as z from 'zod';
import { KeyedQueue } from '../base/keyed-queue.ts';
import { RecordFolder } from '../base/record-folder.ts';
import { secretValuesSchema } from '../share/credentials.ts';

const stageSchema = z.object({
  stagingPath: z.string(),
  volumeId: z.string(),
  /** The capability, as far as a repeated call must match it. */
  shape: z.string(),
  /** Where the image is mounted. A directory is mounted only when it is published. */
  mountPath: z.string().optional(),
  secret: secretValuesSchema.optional(),
  targets: z.array(z.string()),
});

export type Stage = z.infer<typeof stageSchema>;

/**
 * What NodeStageVolume was told, for the calls that follow it. A pod's mount can need a login of its
 * own and gets no Secret, so that is kept too: in a root-only file in memory, like the kubelet's Secrets.
 */
export class Stages extends RecordFolder<Stage> {
  /** Calls that change a volume's stage take turns. */
  readonly turns = new KeyedQueue();

  constructor(runDir: string) {
    super(join(runDir, 'stages'), stageSchema, (stage) => stage.stagingPath);
  }
}
