import type { V1PersistentVolume, V1Pod } from '@kubernetes/client-node';
import { Counter } from 'prom-client';
import { STOP_CAUSES } from '../../agent/health/stop-report.ts';
import { registry } from '../../base/metrics.ts';
import type { KubeClient } from '../../kube/client.ts';
import { hasStatus } from '../../kube/errors.ts';
import type { Subject } from '../../kube/events.ts';
import { collections } from '../../kube/collections.ts';
import { listAll } from '../../kube/follow.ts';

export const NODE_UNREACHABLE = 'unreachable';
export const MOVE = 'move';
const WHY: Record<string, string> = {
  [NODE_UNREACHABLE]: 'its node is unreachable',
  [MOVE]: 'its claim is being moved',
};

const replacements = new Counter({
  name: 'loopnas_pod_replacements_total',
  help: 'Pods that were deleted so that their controllers make them again.',
  labelNames: ['cause'],
  registers: [registry],
});
// A series that starts at zero lets increase() see the first one.
for (const cause of [...STOP_CAUSES, NODE_UNREACHABLE, MOVE]) replacements.inc({ cause }, 0);

export async function listPodsOn(client: KubeClient, nodeName: string): Promise<V1Pod[]> {
  const pods: V1Pod[] = [];
  await listAll(client, collections.podsOn(nodeName), (pod) => pods.push(pod));
  return pods;
}

/** The kind of the object that would make the pod again. A static pod's entry in the API is only a mirror. */
export function controllerKindOf({ metadata }: V1Pod): string | undefined {
  return metadata?.ownerReferences?.find(({ controller, kind }) => controller && kind !== 'Node')?.kind;
}

export function claimNamesOf({ metadata, spec }: V1Pod): string[] {
  return (spec?.volumes ?? []).flatMap(({ name, persistentVolumeClaim, ephemeral }) =>
    ephemeral ? `${metadata?.name}-${name}` : (persistentVolumeClaim?.claimName ?? []),
  );
}

export function isClaimedBy(pod: V1Pod, { spec }: V1PersistentVolume): boolean {
  const { namespace, name = '' } = spec?.claimRef ?? {};
  return namespace === pod.metadata?.namespace && claimNamesOf(pod).includes(name);
}

export function podSubject({ metadata }: V1Pod): Subject {
  return { kind: 'Pod', metadata };
}

export function claimSubject({ spec }: V1PersistentVolume): Subject {
  return { kind: 'PersistentVolumeClaim', metadata: spec?.claimRef };
}

/**
 * Deletes this very pod, and not a later one of its name. It is no eviction, since a disruption budget
 * would keep a pod that has no disk for ever. False if the pod had gone.
 */
export async function deletePod(
  client: KubeClient,
  { metadata }: V1Pod,
  { cause, force = false }: { cause: string; force?: boolean },
): Promise<boolean> {
  try {
    // By this condition, a Job's podFailurePolicy can tell that the pod did not fail by itself.
    const condition = {
      type: 'DisruptionTarget',
      status: 'True',
      reason: 'DeletionByLoopnas',
      message: WHY[cause] ?? `its volume has stopped, with the cause ${cause}`,
      lastTransitionTime: new Date(),
    };
    await client.patchPodStatus(metadata ?? {}, {
      metadata: { uid: metadata?.uid },
      status: { conditions: [condition] },
    });
    await client.deletePod(metadata ?? {}, {
      preconditions: { uid: metadata?.uid },
      ...(force && { gracePeriodSeconds: 0 }),
    });
  } catch (error) {
    if (hasStatus(error, 404, 409, 422)) return false;
    throw error;
  }
  replacements.inc({ cause });
  return true;
}
