import type { V1PersistentVolumeClaim, V1Pod } from '@kubernetes/client-node';
import type { KubeClient } from '../../kube/client.ts';
import { collections } from '../../kube/collections.ts';
import { listAll } from '../../kube/follow.ts';
import { claimNamesOf } from '../healing/pods.ts';
import { hasEnded } from '../movers/pod.ts';

export const READER_PREFIX = 'loopnas-reader-';

/**
 * The pods that have a claim's volume, or whose kubelet may be about to mount it. No kubelet does that once the
 * claim is being deleted. Readers are left out.
 */
export async function usersOf(
  client: KubeClient,
  { metadata = {} }: V1PersistentVolumeClaim,
): Promise<V1Pod[]> {
  const { namespace = '', name = '', deletionTimestamp } = metadata;
  const pods: V1Pod[] = [];
  await listAll(client, collections.podsIn(namespace), (pod) => {
    const { name: podName = '', creationTimestamp } = pod.metadata ?? {};
    const isTooLate = deletionTimestamp && creationTimestamp && creationTimestamp > deletionTimestamp;
    const isUser = claimNamesOf(pod).includes(name) && pod.spec?.nodeName && !hasEnded(pod);
    if (isUser && !isTooLate && !podName.startsWith(READER_PREFIX)) pods.push(pod);
  });
  return pods;
}

export function canWrite({ spec }: V1Pod, claimName: string | undefined): boolean {
  const uses = (spec?.volumes ?? []).filter((one) => one.persistentVolumeClaim?.claimName === claimName);
  return uses.length === 0 || uses.some((one) => !one.persistentVolumeClaim?.readOnly);
}

/** Such as `the pods db-0, db-1`. */
export function describePods(pods: V1Pod[]): string {
  const names = pods.slice(0, 5).map(({ metadata }) => metadata?.name);
  return `the pod${pods.length > 1 ? 's' : ''} ${names.join(', ')}${pods.length > 5 ? ' and more' : ''}`;
}
