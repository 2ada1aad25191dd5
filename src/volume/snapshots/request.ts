// A mounted image can be copied only by its holder, which has no Kubernetes credentials. So it is asked by
// a file on the share, in which it also answers. Whoever can write that file could read the image anyway.
import { setTimeout as sleep } from 'node:timers/promises';
import * as z from 'zod';
import { Problem, PROBLEM_KINDS, unless } from '../../base/errors.ts';
import type { Progress } from '../../base/time.ts';
import type { ServerCache } from '../../share/server-cache.ts';
import type { Share } from '../../share/share.ts';
import { survey, type Marker } from '../format/layout.ts';
import { parseJson } from '../format/record.ts';
import { Interrupted, type WorkFolder } from '../format/work-folder.ts';

const requestSchema = z.discriminatedUnion('state', [
  z.object({
    state: z.literal('open'),
    /** The holder copies nothing if the volume still has this revision. */
    unlessRevision: z.string().optional(),
    /** The requester flushes the copy, so the server need not sync it as it goes. */
    isFlushed: z.boolean().optional(),
    /** The requester tells others of the instant, so the copy must not start again at a later one. */
    isFinal: z.boolean().optional(),
    /** The holder sets these three every few seconds. */
    hasInstant: z.boolean().optional(),
    activity: z.string().optional(),
    at: z.string().optional(),
  }),
  z.object({ state: z.literal('copied'), sizeBytes: z.number(), revision: z.string() }),
  z.object({ state: z.literal('unchanged') }),
  z.object({ state: z.literal('interrupted'), message: z.string() }),
  z.object({ state: z.literal('failed'), kind: z.enum(PROBLEM_KINDS).catch('busy'), message: z.string() }),
]);

export type CopyRequest = z.infer<typeof requestSchema>;
export type CopyResult = Extract<CopyRequest, { state: 'copied' | 'unchanged' }>;

interface Question {
  /** The volume's. */
  folder: string;
  marker: Marker;
  unlessRevision?: string;
  cache?: ServerCache;
  onInstant?: () => Promise<void>;
}

// The file is padded to this length when it is made, so that a holder can answer on a full share.
const REQUEST_BYTES = 4096;
const POLL_MS = { usual: 250, silent: 1000 };
/** A holder at work writes more often than this. */
const SILENCE_MS = 4000;
/**
 * An agent that has begun may be restarting, which the kubelet can put off for minutes. Only the pauses
 * between polls count, so that an outage of the server is not taken for silence.
 */
const PATIENCE_MS = { toBegin: 40_000, toGoOn: 180_000 };

export class HolderSilent extends Problem {
  constructor(volume: string, { holderName }: Marker) {
    super(
      'busy',
      `${volume} is mounted on ${holderName}, whose agent does not answer: check that it runs, is of this release, and does not have --snapshot-poll-interval=off. If that node is gone, start the volume's pod elsewhere first`,
    );
  }
}

export function parseRequest(text: string): CopyRequest | undefined {
  return requestSchema.safeParse(parseJson(text)).data;
}

export function writeRequest(
  share: Share,
  path: string,
  request: CopyRequest,
  mode: 'create' | 'write',
): Promise<void> {
  const json = JSON.stringify(request, (_, value: unknown) =>
    typeof value === 'string' ? value.slice(0, 600) : value,
  );
  return share.writeText(path, json + ' '.repeat(Math.max(0, REQUEST_BYTES - Buffer.byteLength(json))), mode);
}

/** Has the holder copy the volume into the work folder. It never opens the image, which would cost the holder its lease. */
export async function askHolder(
  work: WorkFolder,
  { folder, marker, unlessRevision, cache, onInstant }: Question,
  progress: Progress,
): Promise<CopyResult> {
  const { share } = work;
  const path = work.requestPath(marker.holderId);
  await writeRequest(
    share,
    path,
    { state: 'open', unlessRevision, isFlushed: Boolean(cache), isFinal: Boolean(onInstant) },
    'create',
  );
  let last: string | undefined;
  for (let silentMs = 0, patienceMs = PATIENCE_MS.toBegin; silentMs < patienceMs;) {
    const pauseMs = silentMs < SILENCE_MS ? POLL_MS.usual : POLL_MS.silent;
    await sleep(pauseMs);
    progress.signal.throwIfAborted();
    const text = await share.readText(path);
    if (text === undefined) throw new Interrupted('the connection to the server broke');
    const answer = parseRequest(text);
    if (answer?.state === 'copied') await cache?.flush(work.imagePath);
    if (answer?.state === 'copied' || answer?.state === 'unchanged') return answer;
    if (answer?.state === 'interrupted') throw new Interrupted(answer.message);
    if (answer?.state === 'failed') throw new Problem(answer.kind, answer.message);
    if (answer?.hasInstant) await onInstant?.();
    if (answer?.activity) patienceMs = PATIENCE_MS.toGoOn;
    progress.report(answer?.activity ?? `waiting for the agent on ${marker.holderName}`);
    silentMs = text === last ? silentMs + pauseMs : 0;
    last = text;
    // Flushing at each poll keeps each flush short. A long one would hold up the copy, and with it the writes of pods.
    if (cache && answer?.activity && silentMs < SILENCE_MS)
      await unless(['ENOENT'], cache.flush(work.imagePath));
    if (silentMs > 0 && silentMs % SILENCE_MS === 0 && !(await isStillHolder(share, folder, marker)))
      throw new Interrupted('the volume was unmounted');
  }
  throw new HolderSilent(share.describe(folder), marker);
}

async function isStillHolder(share: Share, folder: string, { holderId }: Marker): Promise<boolean> {
  return survey((await share.names(folder)) ?? []).markers.some((marker) => marker.holderId === holderId);
}
