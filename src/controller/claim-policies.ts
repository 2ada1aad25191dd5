// What a claim and its class say about a volume, in the form that its record keeps.
import type { V1ObjectMeta } from '@kubernetes/client-node';
import type { Problem } from '../base/errors.ts';
import type { KubeClient } from '../kube/client.ts';
import type { VolumeRecord } from '../volume/format/record.ts';
import {
  findUnknownAnnotation,
  POLICY_ANNOTATIONS,
  policyAnnotationsIn,
  type Policies,
} from '../volume/settings/policies.ts';

/** On a claim: `CLAIM/NAME` of the snapshot that it is to start with. */
export const FROM_SNAPSHOT = 'loopnas/from-snapshot';
/** On a claim: `CLAIM` or `CLAIM/ID` of the backup that it is to start with. */
export const FROM_BACKUP = 'loopnas/from-backup';
/** On a namespace: it may restore what an earlier namespace of its name had, also in another cluster. */
export const INHERIT = 'loopnas/inherit-snapshots';
/** On a bound claim: the value of `FROM_SNAPSHOT` or `FROM_BACKUP` that has been dealt with. */
export const FILLED_FROM = 'loopnas/filled-from';

// An owner alone does not make a claim temporary: those of CloudNativePG and of a StatefulSet have one too.
const BACKUP_TOOLS = ['velero.io', 'volsync.backube'];

export function findAnnotationFault({ annotations }: V1ObjectMeta = {}): Problem | undefined {
  return findUnknownAnnotation(annotations, [FROM_SNAPSHOT, FROM_BACKUP, ...POLICY_ANNOTATIONS, FILLED_FROM]);
}

export function claimPoliciesOf({ annotations, ownerReferences = [] }: V1ObjectMeta = {}): Policies {
  const isPods = ownerReferences.some(
    ({ apiVersion, kind, controller }) => controller && apiVersion === 'v1' && kind === 'Pod',
  );
  const isTools = ownerReferences.some(({ apiVersion }) =>
    BACKUP_TOOLS.includes(apiVersion.split('/')[0] ?? ''),
  );
  return {
    annotations: policyAnnotationsIn(annotations),
    temporaryFor: isPods ? 'pod' : isTools ? 'backupTool' : undefined,
  };
}

/** A cluster has no UID of its own, but its namespace kube-system lasts as long as it does. */
export async function uidsOf(
  client: KubeClient,
  { namespace, uid }: V1ObjectMeta = {},
): Promise<VolumeRecord['uids']> {
  const [cluster, own] = await Promise.all(
    ['kube-system', namespace].map(async (name) => (await client.namespace(name))?.metadata?.uid),
  );
  return cluster && own && uid ? { cluster, namespace: own, claim: uid } : undefined;
}
