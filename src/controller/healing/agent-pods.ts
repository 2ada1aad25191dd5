// What the API server knows of an agent. Its node, its address and its key come from here, never from its answers.
import type { V1Pod } from '@kubernetes/client-node';
import { parsePublicKey } from '../../agent/health/stop-report.ts';
import { LOOPNAS } from '../../base/names.ts';
import type { AgentEndpoint } from './ask-agent.ts';

export interface AgentPod {
  nodeName: string;
  /** Absent if the pod shows no key. */
  endpoint: AgentEndpoint | undefined;
  /** Changes when the agent has to be asked in another way. */
  revision: string;
}

export function isAgentPod({ metadata: { labels = {} } = {} }: V1Pod): boolean {
  return labels['app.kubernetes.io/name'] === LOOPNAS && labels['app.kubernetes.io/component'] === 'agent';
}

/** Undefined for any pod but that of a running agent. */
export function readAgentPod({ metadata, spec, status }: V1Pod): AgentPod | undefined {
  if (!isAgentPod({ metadata }) || status?.phase !== 'Running' || !spec?.nodeName) return undefined;
  const host = status.podIP;
  const { ports } = spec.containers.find(({ name }) => name === 'agent') ?? {};
  const port = ports?.find(({ name }) => name === 'http')?.containerPort;
  const { state } = status.initContainerStatuses?.find(({ name }) => name === 'make-key') ?? {};
  const published = state?.terminated?.message ?? '';
  const key = parsePublicKey(published);
  return {
    nodeName: spec.nodeName,
    endpoint: host && port && key ? { host, port, key } : undefined,
    revision: `${host} ${port} ${published}`,
  };
}
