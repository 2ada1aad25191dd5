// How an agent tells the controller of stopped volumes, though it has no credentials: by a line in its
// log, which the controller follows through the API server. No other pod can write there.
import * as z from 'zod';

export const STOP_CAUSES = ['fenced', 'full', 'write', 'filesystem', 'login', 'unreadable'] as const;
export type StopCause = (typeof STOP_CAUSES)[number];

/** While any volume is stopped, the line is repeated this often. */
export const REPORT_INTERVAL_MS = 60_000;
export const REPORT_MESSAGE = 'stopped volumes';

const stoppedVolumeSchema = z.object({
  /** Names this mount of the volume. A fresh one has another. */
  holderId: z.string(),
  // Not an enum, since during an upgrade the agent may be the newer of the two.
  cause: z.string().max(32),
  message: z.string(),
  /** The pods that have it, and the kubelet's name for it in each: its PV's, unless it is inline. */
  users: z.array(z.object({ podUid: z.string(), volumeName: z.string() })),
});

export type StoppedVolume = z.infer<typeof stoppedVolumeSchema>;

const lineSchema = z.object({ msg: z.literal(REPORT_MESSAGE), stopped: z.array(stoppedVolumeSchema) });

/** All of a node's stopped volumes, or undefined for any other line of the log. */
export function parseReport(line: string): StoppedVolume[] | undefined {
  if (!line.includes(REPORT_MESSAGE)) return undefined;
  try {
    return lineSchema.safeParse(JSON.parse(line)).data?.stopped;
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
