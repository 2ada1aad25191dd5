// A mover asks its node's agent for a view of a mounted volume: a device with the content of one instant. They talk
// in lines of JSON, over a socket that only root on the node can reach. The view lasts as long as the connection.
import type { Socket } from 'node:net';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import * as z from 'zod';
import { PROBLEM_KINDS } from '../../base/errors.ts';
import { parseJson } from '../../volume/format/record.ts';

/** After this, any further line asks whether the view is still whole. */
export const viewRequestSchema = z.object({ holderId: z.string(), pvName: z.string(), subDir: z.string() });
export type ViewRequest = z.infer<typeof viewRequestSchema>;

export const viewAnswerSchema = z.discriminatedUnion('state', [
  z.object({
    state: z.literal('open'),
    /** Such as dm-3. */
    name: z.string(),
    /** All that was written before this time is in the view. */
    atMs: z.number(),
  }),
  z.object({ state: z.literal('whole') }),
  z.object({ state: z.literal('notMounted') }),
  z.object({ state: z.literal('failed'), kind: z.enum(PROBLEM_KINDS).catch('busy'), message: z.string() }),
]);
export type ViewAnswer = z.infer<typeof viewAnswerSchema>;

/** It has a folder of its own, so that a mover's pod can have it without the share mounts. */
export function viewSocketIn(runDir: string): string {
  return join(runDir, 'views', 'socket');
}

export interface Conversation {
  send: (message: object) => void;
  /** Undefined once the other side has gone. */
  receive: () => Promise<unknown>;
}

export function converse(socket: Socket): Conversation {
  const reader = createInterface(socket);
  const lines = reader[Symbol.asyncIterator]();
  socket.on('close', () => reader.close());
  return {
    send: (message) => void socket.write(`${JSON.stringify(message)}\n`),
    receive: () =>
      lines.next().then(
        ({ value }) => parseJson(String(value)),
        () => undefined,
      ),
  };
}
