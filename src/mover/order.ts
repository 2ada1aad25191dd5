// What the controller or a command has a mover do, and what the mover answers. An order travels as a Secret, and the
// answer as the pod's termination message, so a mover needs no Kubernetes credentials.
import * as z from 'zod';
import { PROBLEM_KINDS } from '../base/errors.ts';
import type { Labels } from '../backup/tags.ts';
import { secretValuesSchema } from '../share/credentials.ts';
import { recordSchema } from '../volume/format/record.ts';

export const ORDER_FOLDER = '/etc/loopnas/order';
export const ORDER_KEY = 'order.json';
/** Where a mover finds another driver's volume. */
export const FOREIGN_PATH = '/original';

const placeSchema = z.object({
  source: z.string(),
  subDir: z.string(),
  volumeType: z.enum(['image', 'directory']),
  mountOptions: z.string(),
  login: secretValuesSchema.optional(),
  /** Set if the image is, or must be, encrypted. */
  passphrases: secretValuesSchema.optional(),
});
/** Where a volume is, and all that it takes to open it. */
export type Place = z.infer<typeof placeSchema>;

const repository = secretValuesSchema;

const copySchema = z.object({
  /** It has no place if it is another driver's. */
  original: z.object({ pvName: z.string(), isBlock: z.boolean(), place: placeSchema.optional() }),
  place: placeSchema,
  plan: recordSchema,
  /** The copy is of one `instant`, or is finished on a cue: that the volume is `quiet` for now, or `held` for a move. */
  ending: z.enum(['instant', 'quiet', 'held']),
});
export type CopyOrder = z.infer<typeof copySchema>;
export type Original = CopyOrder['original'];

export const orderSchema = z.discriminatedUnion('task', [
  z.object({ task: z.literal('init'), repository }),
  z.object({
    task: z.literal('backup'),
    repository,
    place: placeSchema,
    pvName: z.string(),
    labels: z.custom<Labels>(),
    parentId: z.string().optional(),
  }),
  z.object({ task: z.literal('prune'), repository, ids: z.array(z.string()) }),
  z.object({
    task: z.literal('restore'),
    repository,
    place: placeSchema,
    plan: recordSchema,
    backup: z.object({ id: z.string(), size: z.number() }),
  }),
  copySchema.extend({ task: z.literal('survey') }),
  copySchema.extend({ task: z.literal('copy') }),
]);
export type Order = z.infer<typeof orderSchema>;
export type Task = Order['task'];
export type OrderOf<T extends Task> = Extract<Order, { task: T }>;

const filled = z.object({ workId: z.string().regex(/^[\da-f]{16}$/) });
export const resultSchemas = {
  init: z.object({ isNew: z.boolean() }),
  backup: z.object({ id: z.string(), time: z.string(), bytes: z.number(), addedBytes: z.number() }),
  prune: z.object({ isAppendOnly: z.boolean() }),
  restore: filled,
  survey: z.object({ bytes: z.number(), files: z.number() }),
  copy: filled,
};
export type ResultOf<T extends Task> = z.infer<(typeof resultSchemas)[T]>;

export const answerSchema = z.union([
  z.object({ kind: z.enum(PROBLEM_KINDS).catch('busy'), message: z.string() }),
  z.object({ result: z.looseObject({}) }),
]);
