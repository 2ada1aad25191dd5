// The status that an agent serves and the controller asks for. The port is on the host's network, where
// another process could take it, so each answer is signed together with a challenge that is new each time.
// The agent has no credentials: its pod makes the key, and the kubelet shows the public half in the pod's status.
import { createPublicKey, sign, verify, type KeyObject } from 'node:crypto';
import * as z from 'zod';

export const STOP_CAUSES = ['fenced', 'full', 'write', 'filesystem', 'login', 'unreadable'] as const;
export type StopCause = (typeof STOP_CAUSES)[number];

export const STATUS_PATH = '/status';
export const SIGNATURE_HEADER = 'loopnas-signature';
/** The longest that an agent keeps a request waiting for a change. */
export const HOLD_MS = 20_000;

/** The pods that have a volume, and the kubelet's name for it in each: its PV's, unless it is inline. */
export const usersSchema = z.array(z.object({ podUid: z.string(), volumeName: z.string() }));

const stoppedVolumeSchema = z.object({
  /** Names this mount of the volume. A fresh one has another. */
  holderId: z.string(),
  cause: z.enum(STOP_CAUSES),
  message: z.string(),
  users: usersSchema,
});

export type StoppedVolume = z.infer<typeof stoppedVolumeSchema>;

/** Anyone who reaches the node can read this, so it must hold no secret. */
export const agentStatusSchema = z.object({
  /** Changes whenever the rest does. */
  revision: z.string().max(64),
  stopped: z.array(stoppedVolumeSchema),
});

export type AgentStatus = z.infer<typeof agentStatusSchema>;

export function signStatus(key: KeyObject, challenge: string, body: string): string {
  return sign(null, signedBytes(challenge, body), key).toString('base64');
}

/** Throws unless the holder of `key` gave this very body in answer to this very challenge. */
export function verifyAnswer<T>(
  schema: z.ZodType<T>,
  key: KeyObject,
  challenge: string,
  body: string,
  signature: string,
): T {
  if (!verify(null, signedBytes(challenge, body), key, Buffer.from(signature, 'base64')))
    throw new Error("the answer is not signed with the key of the agent's pod");
  const { data } = schema.safeParse(JSON.parse(body));
  if (!data) throw new Error('the answer is not a status that this release can read');
  return data;
}

/** Anyone may choose a challenge, so the encoding keeps any part of it from passing for the body. */
function signedBytes(challenge: string, body: string): Buffer {
  return Buffer.from(JSON.stringify([challenge, body]));
}

export function formatPublicKey(privateKey: KeyObject): string {
  return createPublicKey(privateKey).export({ type: 'spki', format: 'der' }).toString('base64');
}

/** Undefined for any other text. */
export function parsePublicKey(text: string): KeyObject | undefined {
  try {
    return createPublicKey({ key: Buffer.from(text, 'base64'), type: 'spki', format: 'der' });
  } catch {
    return undefined;
  }
}

const KUBELET_PATHS = [
  /\/pods\/(?<podUid>[\da-f-]{32,36})\/volumes\/[^/]+~[^/]+\/(?<volumeName>[^/]+)(\/mount)?$/,
  /\/kubernetes\.io\/csi\/volumeDevices\/publish\/(?<volumeName>[^/]+)\/(?<podUid>[\da-f-]{32,36})$/,
];

/** The pod for which the kubelet had a volume mounted at `path`, if it was for a pod. */
export function userAt(path: string): StoppedVolume['users'][number] | undefined {
  const { podUid, volumeName } =
    KUBELET_PATHS.map((pattern) => pattern.exec(path)).find(Boolean)?.groups ?? {};
  return podUid && volumeName ? { podUid, volumeName } : undefined;
}
