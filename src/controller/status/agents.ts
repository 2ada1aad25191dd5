import type { V1Pod } from '@kubernetes/client-node';
import type { MountedVolume, VolumeReport } from '../../agent/health/volume-report.ts';
import { messageOf } from '../../base/errors.ts';
import type { Fill } from '../../base/fill.ts';
import { pause } from '../../base/time.ts';
import type { KubeClient } from '../../kube/client.ts';
import { collections } from '../../kube/collections.ts';
import { follow, mirror } from '../../kube/follow.ts';
import type { VolumeDetail } from '../../status/model.ts';
import { isAgentPod, readAgentPod } from '../healing/agent-pods.ts';
import { askForVolumes, type AgentEndpoint } from '../healing/ask-agent.ts';
import { listPodsOn } from '../healing/pods.ts';

export interface KnownAgent {
  node: string;
  pod: string;
  /** Absent while it does not answer. */
  report?: VolumeReport;
  /** Why it does not, once that has lasted too long for a restart. */
  fault?: string;
}

export type Mount = MountedVolume & { node: string };

interface AgentPlace {
  node: string;
  pod: string;
  endpoint: AgentEndpoint | undefined;
}

interface AgentState {
  report?: VolumeReport;
  reason?: string;
  heardAtMs: number;
  asking?: Promise<void>;
  /** By the UIDs of the node's pods. */
  podNames: Map<string, string>;
  /** By the ids of its images. */
  traffic: Map<string, { last: { timeMs: number } & NonNullable<Mount['traffic']>; rates: Rates }>;
}

type Rates = VolumeDetail['traffic'];

const ROUND_MS = 10_000;
const KEPT_RATES = 90;
const PATIENCE_MS = 60_000;

/** Asks each agent in turn what its node has mounted. None waits for another. */
export class Agents {
  readonly #client: KubeClient;
  readonly #pods = new Map<string, AgentPlace>();
  readonly #states = new Map<string, AgentState>();
  #fills = new Map<string, Fill>();
  #signal = AbortSignal.abort();

  constructor(client: KubeClient) {
    this.#client = client;
  }

  async run(namespace: string, signal: AbortSignal): Promise<void> {
    this.#signal = signal;
    const onChange = (uid: string): void => {
      if (!this.#pods.has(uid)) this.#states.delete(uid);
      else if (!this.#states.has(uid))
        this.#states.set(uid, { heardAtMs: performance.now(), podNames: new Map(), traffic: new Map() });
    };
    const following = follow(
      this.#client,
      collections.podsIn(namespace),
      mirror(this.#pods, describeAgent, onChange),
      signal,
    );
    while (!signal.aborted) {
      void this.ask();
      await pause(ROUND_MS, signal);
    }
    await following;
  }

  /** Never fails. */
  async ask(): Promise<void> {
    const ask = ([uid, state]: [string, AgentState]): Promise<void> =>
      (state.asking ??= this.#ask(state, this.#pods.get(uid)?.endpoint).finally(() => delete state.asking));
    await Promise.all([...this.#states].map(ask));
  }

  all(): KnownAgent[] {
    return [...this.#pods].map(([uid, { node, pod }]) => {
      const { report, reason, heardAtMs = Infinity } = this.#states.get(uid) ?? {};
      return { node, pod, report, fault: performance.now() - heardAtMs > PATIENCE_MS ? reason : undefined };
    });
  }

  /** Of a PV that a pod has. */
  fillOf(pvName: string): Fill | undefined {
    return this.#fills.get(pvName);
  }

  trafficOf(id: string): Rates {
    const all = [...this.#states.values()].map(({ traffic }) => traffic.get(id)?.rates ?? []);
    return all.sort((a, b) => b.length - a.length)[0] ?? [];
  }

  podName(uid: string): string | undefined {
    for (const { podNames } of this.#states.values()) if (podNames.get(uid)) return podNames.get(uid);
    return undefined;
  }

  /** Lists the pods of a node only if a new one has a volume there. */
  async learnPodNames(): Promise<void> {
    const learn = async ([uid, state]: [string, AgentState]): Promise<void> => {
      const uids = state.report?.volumes.flatMap(({ users }) => users.map(({ podUid }) => podUid)) ?? [];
      if (uids.every((one) => state.podNames.has(one))) return;
      const pods = await listPodsOn(this.#client, this.#pods.get(uid)?.node ?? '');
      const names = new Map(pods.map(({ metadata }) => [metadata?.uid, metadata?.name]));
      state.podNames = new Map(uids.map((one) => [one, names.get(one) ?? '']));
    };
    await Promise.all([...this.#states].map(learn));
  }

  async #ask(state: AgentState, endpoint: AgentEndpoint | undefined): Promise<void> {
    try {
      if (!endpoint) throw new Error('its pod is not running');
      const report = await askForVolumes(endpoint, this.#signal);
      Object.assign(state, { report, reason: undefined, heardAtMs: performance.now() });
      recordTraffic(state, report);
    } catch (error) {
      Object.assign(state, { report: undefined, reason: messageOf(error) });
    }
    const mounts = [...this.#states.values()].flatMap(({ report }) => report?.volumes ?? []);
    this.#fills = new Map(
      mounts.flatMap(({ users, fill, state }) =>
        fill && state === 'healthy' ? users.map(({ volumeName }) => [volumeName, fill] as const) : [],
      ),
    );
  }
}

function describeAgent(pod: V1Pod): AgentPlace | undefined {
  const [node, name = ''] = [pod.spec?.nodeName, pod.metadata?.name];
  return isAgentPod(pod) && node ? { node, pod: name, endpoint: readAgentPod(pod)?.endpoint } : undefined;
}

function recordTraffic(state: AgentState, { volumes }: VolumeReport): void {
  const [earlier, timeMs] = [state.traffic, Date.now()];
  state.traffic = new Map();
  for (const { id, traffic } of volumes) {
    if (!id || !traffic) continue;
    const known = earlier.get(id) ?? { last: { timeMs, ...traffic }, rates: [] };
    state.traffic.set(id, known);
    const seconds = (timeMs - known.last.timeMs) / 1000;
    if (seconds < ROUND_MS / 2000) continue;
    const rate = (key: keyof typeof traffic): number =>
      Math.round(Math.max(0, traffic[key] - known.last[key]) / seconds);
    known.rates = [...known.rates, { timeMs, read: rate('readBytes'), written: rate('writtenBytes') }].slice(
      -KEPT_RATES,
    );
    known.last = { timeMs, ...traffic };
  }
}
