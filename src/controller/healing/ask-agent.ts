import { randomBytes, type KeyObject } from 'node:crypto';
import { once } from 'node:events';
import { get, type IncomingMessage } from 'node:http';
import type * as z from 'zod';
import {
  agentStatusSchema,
  HOLD_MS,
  SIGNATURE_HEADER,
  STATUS_PATH,
  verifyAnswer,
  type AgentStatus,
} from '../../agent/health/stop-report.ts';
import { volumeReportSchema, VOLUMES_PATH, type VolumeReport } from '../../agent/health/volume-report.ts';

export interface AgentEndpoint {
  host: string;
  port: number;
  /** The public half of the key that its pod has. */
  key: KeyObject;
}

const PATIENCE_MS = 10_000;
/** Whatever has the port could send without end. */
const MAX_ANSWER_BYTES = 1024 ** 2;

/** Asks an agent for its status. If that is still the `known` revision, the agent waits a while for a change. */
export function askAgent(
  endpoint: AgentEndpoint,
  known: string | undefined,
  signal: AbortSignal,
): Promise<AgentStatus> {
  return ask(endpoint, { path: STATUS_PATH, schema: agentStatusSchema, known }, signal);
}

export function askForVolumes(endpoint: AgentEndpoint, signal: AbortSignal): Promise<VolumeReport> {
  return ask(endpoint, { path: VOLUMES_PATH, schema: volumeReportSchema }, signal);
}

async function ask<T>(
  { host, port, key }: AgentEndpoint,
  { path, schema, known }: { path: string; schema: z.ZodType<T>; known?: string },
  signal: AbortSignal,
): Promise<T> {
  const challenge = randomBytes(16).toString('hex');
  const query = new URLSearchParams({ challenge, ...(known && { known }) });
  const request = get({ host, port, path: `${path}?${query.toString()}`, agent: false });
  // Once the answer has begun, its body reports an error too.
  request.on('error', () => undefined);
  const giveUp = (): void => void request.destroy(new Error('no answer came in time'));
  const timer = setTimeout(giveUp, PATIENCE_MS + (known ? HOLD_MS : 0));
  signal.addEventListener('abort', giveUp);
  try {
    const [response] = (await once(request, 'response')) as [IncomingMessage];
    if (response.statusCode !== 200) throw new Error(`the answer has the status ${response.statusCode}`);
    const signature = String(response.headers[SIGNATURE_HEADER] ?? '');
    return verifyAnswer(schema, key, challenge, await readBody(response), signature);
  } finally {
    clearTimeout(timer);
    signal.removeEventListener('abort', giveUp);
    request.destroy();
  }
}

async function readBody(response: IncomingMessage): Promise<string> {
  const chunks: Buffer[] = [];
  let bytes = 0;
  for await (const chunk of response as AsyncIterable<Buffer>) {
    bytes += chunk.length;
    if (bytes > MAX_ANSWER_BYTES) throw new Error('the answer is too long');
    chunks.push(chunk);
  }
  return Buffer.concat(chunks).toString();
}
