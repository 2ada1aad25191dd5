// When pods may be taken from a node that nobody can reach. Their old processes may still run there, so
// only the fence on the server makes it safe.
import type { V1Node, V1Pod } from '@kubernetes/client-node';
import { claimNamesOf, controllerKindOf } from './pods.ts';

/** Kinds of a pod's volume that no other node can write, and so need no fence. */
const NODE_LOCAL = ['configMap', 'secret', 'projected', 'downwardAPI', 'emptyDir', 'hostPath', 'image'];
const CLAIMS = ['persistentVolumeClaim', 'ephemeral'];

/** When the control plane found that the kubelet had gone silent. A kubelet that says it is not ready still looks after its pods. */
export function unreachableSinceMs({ status }: V1Node): number | undefined {
  const ready = status?.conditions?.find(({ type }) => type === 'Ready');
  return ready?.status === 'Unknown' && ready.lastTransitionTime
    ? new Date(ready.lastTransitionTime).getTime()
    : undefined;
}

/** Why the silence of a node says nothing about that node, if that is so. */
export function doubtAbout(nodes: V1Node[], ownNodeName: string): string | undefined {
  const silent = nodes.filter((node) => unreachableSinceMs(node) !== undefined);
  if (silent.some(({ metadata }) => metadata?.name === ownNodeName))
    return `the controller's own node, ${ownNodeName}, is unreachable`;
  if (silent.length > nodes.length / 2)
    return 'most nodes are unreachable at once, so the fault is likely in the network or the control plane';
  return undefined;
}

/** Whether another pod would take its place elsewhere, and it has claims and no other shared storage. */
export function couldFailOver(pod: V1Pod): boolean {
  // The library drops a kind of volume that is newer than itself, so one with no kind is not trusted.
  const isFenceable = (volume: object): boolean => {
    const kinds = Object.keys(volume).filter((key) => key !== 'name');
    return kinds.length > 0 && kinds.every((kind) => [...NODE_LOCAL, ...CLAIMS].includes(kind));
  };
  return (
    ![undefined, 'DaemonSet'].includes(controllerKindOf(pod)) &&
    !['Succeeded', 'Failed'].includes(pod.status?.phase ?? '') &&
    pod.metadata?.deletionGracePeriodSeconds !== 0 &&
    claimNamesOf(pod).length > 0 &&
    (pod.spec?.volumes ?? []).every(isFenceable)
  );
}
