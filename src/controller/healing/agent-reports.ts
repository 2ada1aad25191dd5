import type { StoppedVolume } from '../../agent/health/stop-report.ts';
import { messageOf } from '../../base/errors.ts';
import { log } from '../../base/log.ts';
import { exportSamples } from '../../base/metrics.ts';
import { backoffMs, pause } from '../../base/time.ts';
import type { KubeClient } from '../../kube/client.ts';
import { collections } from '../../kube/collections.ts';
import { follow, mirror } from '../../kube/follow.ts';
import { readAgentPod, type AgentPod } from './agent-pods.ts';
import { askAgent } from './ask-agent.ts';

type OnReport = (nodeName: string, stopped: StoppedVolume[]) => void;

/** After this long with no answer, what an agent last said is too old to delete a pod for. */
const REPORT_LIFE_MS = 60_000;
/** Keeps an agent that always answers at once from taking the controller's time. */
const PAUSE_MS = 250;

const unheard = new Set<AgentPod>();
exportSamples('loopnas_agents_unheard', 'Running agents whose status the controller cannot get.', [], () => [
  { value: unheard.size },
]);

/** Passes on what each agent in `namespace` says of stopped volumes, until `signal`. None waits for another. */
export async function followAgentReports(
  client: KubeClient,
  namespace: string,
  onReport: OnReport,
  signal: AbortSignal,
): Promise<void> {
  const agents = new Map<string, AgentPod>();
  const listeners = new Map<string, { agent: AgentPod; stop: AbortController }>();
  const onChange = (uid: string): void => {
    const [agent, earlier] = [agents.get(uid), listeners.get(uid)];
    if (agent?.revision === earlier?.agent.revision) return;
    if (earlier) {
      earlier.stop.abort();
      listeners.delete(uid);
      unheard.delete(earlier.agent);
      onReport(earlier.agent.nodeName, []);
    }
    if (!agent) return;
    const stop = new AbortController();
    listeners.set(uid, { agent, stop });
    void listenTo(agent, onReport, stop.signal);
  };
  const follower = mirror(agents, readAgentPod, onChange);
  await follow(client, collections.podsIn(namespace), follower, signal);
  follower.listed(new Set());
}

async function listenTo(agent: AgentPod, onReport: OnReport, signal: AbortSignal): Promise<void> {
  const { nodeName, endpoint } = agent;
  if (!endpoint)
    return noteUnheard(agent, 'its pod shows no key: apply the manifests of this release, or delete the pod');
  let known: string | undefined;
  let heardAtMs = performance.now();
  for (let failures = 0; !signal.aborted;) {
    try {
      const { revision, stopped } = await askAgent(endpoint, known, signal);
      if (signal.aborted) return;
      [known, heardAtMs, failures] = [revision, performance.now(), 0];
      if (unheard.delete(agent)) log.info({ node: nodeName }, 'the agent answers again');
      onReport(nodeName, stopped);
    } catch (error) {
      if (signal.aborted) return;
      known = undefined;
      failures++;
      const reason = `asking ${endpoint.host} on port ${endpoint.port} failed: ${messageOf(error)}`;
      log.debug({ node: nodeName }, reason);
      if (performance.now() - heardAtMs > REPORT_LIFE_MS) {
        noteUnheard(agent, reason);
        onReport(nodeName, []);
      }
    }
    const waitMs = failures > 0 ? backoffMs(failures, 500, 5000) : PAUSE_MS;
    await pause(waitMs, signal);
  }
}

function noteUnheard(agent: AgentPod, reason: string): void {
  if (!unheard.has(agent)) log.warn(`stopped volumes on ${agent.nodeName} go unnoticed, since ${reason}`);
  unheard.add(agent);
}
