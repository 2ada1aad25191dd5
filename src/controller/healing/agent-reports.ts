import type { V1Pod } from '@kubernetes/client-node';
import { parseReport, REPORT_INTERVAL_MS, type StoppedVolume } from '../../agent/health/stop-report.ts';
import { LOOPNAS } from '../../base/names.ts';
import type { KubeClient } from '../../kube/client.ts';
import { collections } from '../../kube/collections.ts';
import { follow } from '../../kube/follow.ts';
import { followLog } from '../../kube/logs.ts';

type OnReport = (nodeName: string, stopped: StoppedVolume[]) => void;

// A report that is not repeated is from an agent that has restarted and found nothing, or is out of reach.
const REPORT_LIFE_MS = 2.5 * REPORT_INTERVAL_MS;

/** Follows the log of each agent in `namespace` until `signal`, and passes on what it says of stopped volumes. */
export async function followAgentReports(
  client: KubeClient,
  namespace: string,
  onReport: OnReport,
  signal: AbortSignal,
): Promise<void> {
  const readers = new Map<string, AbortController>();
  const gone = (uid: string): void => {
    readers.get(uid)?.abort();
    readers.delete(uid);
  };
  const seen = (pod: V1Pod): void => {
    const uid = pod.metadata?.uid ?? '';
    if (!isRunningAgent(pod)) return gone(uid);
    if (readers.has(uid)) return;
    const reader = new AbortController();
    readers.set(uid, reader);
    void readReports(client, pod, onReport, reader.signal);
  };
  const listed = (uids: Set<string>): void =>
    [...readers.keys()].filter((uid) => !uids.has(uid)).forEach(gone);
  await follow(client, collections.podsIn(namespace), { seen, gone, listed }, signal);
  listed(new Set());
}

function isRunningAgent({ metadata, status }: V1Pod): boolean {
  const labels = metadata?.labels ?? {};
  return (
    labels['app.kubernetes.io/name'] === LOOPNAS &&
    labels['app.kubernetes.io/component'] === 'agent' &&
    status?.phase === 'Running'
  );
}

async function readReports(
  client: KubeClient,
  { metadata, spec }: V1Pod,
  onReport: OnReport,
  signal: AbortSignal,
): Promise<void> {
  const nodeName = spec?.nodeName ?? '';
  const source = {
    podPath: `${collections.podsIn(metadata?.namespace ?? '').path}/${metadata?.name}`,
    container: 'agent',
    sinceSeconds: (1.25 * REPORT_INTERVAL_MS) / 1000,
  };
  let expiry: NodeJS.Timeout | undefined;
  const onLine = (line: string): void => {
    const stopped = parseReport(line);
    if (!stopped) return;
    clearTimeout(expiry);
    expiry = setTimeout(() => onReport(nodeName, []), REPORT_LIFE_MS);
    onReport(nodeName, stopped);
  };
  await followLog(client, source, onLine, signal);
  clearTimeout(expiry);
  onReport(nodeName, []);
}
