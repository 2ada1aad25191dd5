// A backup is a restic snapshot. What loopnas must know of it is in tags of the form `name=value`, so that the
// repository alone is enough after a fire.
import * as z from 'zod';
import { formatReference, isObjectName, type Reference } from '../base/reference.ts';
import type { VolumeRecord } from '../volume/format/record.ts';
import { POLICY_ANNOTATIONS } from '../volume/settings/policies.ts';

/** Where the volume's content is in each backup. */
export const FILES_PATH = '/data';
export const DEVICE_PATH = '/disk.img';

/** The tag of each backup that has this layout. */
export const FORMAT_TAG = 'loopnas=1';

const name = z.string().refine(isObjectName);
const labelsSchema = z.object({
  claim: z
    .string()
    .transform((text) => text.split('/'))
    .pipe(z.tuple([name, name]))
    .transform(([namespace, claim]): Reference => ({ namespace, name: claim })),
  pv: name,
  /** The volume's identity, which stays through every PV that it has. */
  volume: z.string(),
  folder: z.string(),
  /** The UIDs of kube-system and of the claim's namespace. */
  cluster: z.string(),
  namespace: z.string(),
  origin: z.enum(['schedule', 'manual']),
  kind: z.enum(['filesystem', 'block', 'directory']),
  size: z.coerce.number().int().nonnegative(),
  class: z.string(),
  modes: z.string().transform((text) => text.split('+').filter(Boolean)),
  encrypted: z.literal('true').optional(),
  madeFrom: z.string().optional(),
});

export type Labels = z.infer<typeof labelsSchema> & { annotations: Record<string, string> };

export interface Backup extends Labels {
  id: string;
  /** Of its instant. */
  time: string;
  /** What its files hold, and what it added to the repository. */
  bytes?: number;
  addedBytes?: number;
}

const snapshotSchema = z.object({
  id: z.string().regex(/^[\da-f]{64}$/),
  time: z.iso.datetime({ offset: true }),
  tags: z.array(z.string()),
  summary: z.object({ total_bytes_processed: z.number(), data_added_packed: z.number() }).optional(),
});

export function formatTags({ claim, modes, annotations, ...rest }: Labels): string[] {
  const values = { claim: formatReference(claim), ...rest, modes: modes.join('+'), ...annotations };
  const given = Object.entries(values).filter(([, value]) => value !== undefined);
  // restic splits a tag at a comma, and trims it.
  const escape = (text: string): string => text.replace(/[%,"\s]/gu, encodeURIComponent);
  return [FORMAT_TAG, ...given.map(([key, value]) => `${key}=${escape(String(value))}`)];
}

/** Undefined for a snapshot that is not loopnas's. */
export function parseBackup(json: unknown): Backup | undefined {
  const snapshot = snapshotSchema.safeParse(json).data;
  if (!snapshot?.tags.includes(FORMAT_TAG)) return undefined;
  // Unlike decodeURIComponent, this takes any text.
  const values = new URLSearchParams(
    snapshot.tags.map((tag) => tag.replace(/[&+]/g, encodeURIComponent)).join('&'),
  );
  const labels = labelsSchema.safeParse(Object.fromEntries(values)).data;
  return (
    labels && {
      ...labels,
      annotations: Object.fromEntries([...values].filter(([key]) => POLICY_ANNOTATIONS.includes(key))),
      id: snapshot.id,
      time: new Date(snapshot.time).toISOString(),
      bytes: snapshot.summary?.total_bytes_processed,
      addedBytes: snapshot.summary?.data_added_packed,
    }
  );
}

/** As restic shows it. */
export function shortId({ id }: Pick<Backup, 'id'>): string {
  return id.slice(0, 8);
}

export function describeBackup(backup: Backup): string {
  return `${shortId(backup)} of ${formatReference(backup.claim)}, taken at ${backup.time}`;
}

/** What a backup tells of its volume, for the rules that go by a record. */
export function asEarlierVolume({
  cluster,
  namespace,
  madeFrom,
}: Backup): Pick<VolumeRecord, 'uids' | 'madeFrom'> {
  return { uids: { cluster, namespace, claim: '' }, madeFrom };
}
