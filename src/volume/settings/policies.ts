// What a volume's class and claim say about its history and its mounts. The record on the share keeps a copy, so the
// policies outlast the class, the claim and the cluster.
import * as z from 'zod';
import { Problem } from '../../base/errors.ts';
import { formatQuantity, parseRequestedSize } from '../../base/quantity.ts';
import { quote, suggest } from '../../base/text.ts';
import { parseInterval } from '../../base/time.ts';
import { MAX_IMAGE_BYTES } from '../format/size.ts';

export const SCHEDULE_ANNOTATION = 'loopnas/snapshot-schedule';
export const KEEP_ANNOTATION = 'loopnas/snapshot-keep';
export const BACKUP_SCHEDULE_ANNOTATION = 'loopnas/backup-schedule';
export const BACKUP_KEEP_ANNOTATION = 'loopnas/backup-keep';
export const AUTO_GROW_ANNOTATION = 'loopnas/auto-grow';
export const POLICY_ANNOTATIONS = [
  SCHEDULE_ANNOTATION,
  KEEP_ANNOTATION,
  BACKUP_SCHEDULE_ANNOTATION,
  BACKUP_KEEP_ANNOTATION,
  AUTO_GROW_ANNOTATION,
];
export const DEFAULT_KEEP_DELETED = '7d';
const MAX_KEEP_DELETED = '3650d';

const classPoliciesSchema = z.looseObject({
  snapshotSchedule: z.string(),
  snapshotKeep: z.string(),
  keepDeleted: z.string(),
  /** Absent unless it is `Always`. */
  fsGroupChangePolicy: z.string().optional(),
  /** Absent if it is off. */
  autoGrow: z.string().optional(),
  /** Absent if the class makes no backups. `secret` may still have a `${…}`. */
  backup: z.object({ secret: z.string(), schedule: z.string(), keep: z.string() }).optional(),
});
/** The parameters of those names, which have been checked. */
export type ClassPolicies = z.infer<typeof classPoliciesSchema>;

export const policiesSchema = z.looseObject({
  /** Absent if loopnas has never seen the volume's class. */
  class: classPoliciesSchema.optional(),
  /** Those annotations of the claim that override its class. */
  annotations: z.record(z.string(), z.string()).optional(),
  reclaimPolicy: z.string().optional(),
  /** `pod` if the claim goes with one, and `backupTool` if it serves a run of such a tool. */
  temporaryFor: z.string().optional(),
});
export type Policies = z.infer<typeof policiesSchema>;

/** Undefined if there are none. */
export function policyAnnotationsIn(annotations: Record<string, string> = {}): Policies['annotations'] {
  const entries = POLICY_ANNOTATIONS.flatMap((key) =>
    annotations[key] === undefined ? [] : [[key, annotations[key]] as const],
  );
  return entries.length > 0 ? Object.fromEntries(entries) : undefined;
}

/** How long a deleted volume stays in the trash. 0 is not at all. */
export function parseKeepDeleted(text: string): number {
  const keepMs = parseInterval(text.trim().toLowerCase(), 'parameter keepDeleted');
  if (keepMs <= parseInterval(MAX_KEEP_DELETED)) return keepMs;
  throw new Problem(
    'invalid',
    `parameter keepDeleted is ${quote(text)}: write at most ${MAX_KEEP_DELETED}, or use onDelete: archive`,
  );
}

/** The size up to which a nearly full volume grows. Undefined for `off`. */
export function parseAutoGrow(field: string, text: string): number | undefined {
  if (text.trim().toLowerCase() === 'off') return undefined;
  const bytes = parseRequestedSize(field, text);
  if (bytes <= MAX_IMAGE_BYTES) return bytes;
  throw new Problem(
    'invalid',
    `${field} is ${quote(text)}: write at most ${formatQuantity(MAX_IMAGE_BYTES)}, or off`,
  );
}

/** A temporary claim's volume is scratch space or a copy of another, and would only push real data out of the trash. */
export function trashMsOf(
  { policies, clonedFrom }: { policies?: Policies; clonedFrom?: string },
  ofClass = policies?.class,
): number {
  const { temporaryFor } = policies ?? {};
  if (temporaryFor === 'pod' || (temporaryFor === 'backupTool' && clonedFrom)) return 0;
  return parseKeepDeleted(ofClass?.keepDeleted ?? DEFAULT_KEEP_DELETED);
}

/** The fault in a claim's annotations, if one under `loopnas/` is not among `known`. */
export function findUnknownAnnotation(
  annotations: Record<string, string> = {},
  known: string[],
): Problem | undefined {
  const key = Object.keys(annotations).find((one) => /^loopnas[/.]/i.test(one) && !known.includes(one));
  if (key === undefined) return undefined;
  const letters = (text: string): string => text.replace(/^loopnas[^/]*\/|[^a-z]/gi, '').toLowerCase();
  const meant = known.find((one) => letters(one) === letters(key));
  const advice = meant ? ` Did you mean "${meant}"?` : suggest(key, known) || ' Remove it.';
  return new Problem('invalid', `unknown annotation ${quote(key)}.${advice}`);
}
