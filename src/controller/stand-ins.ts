// Velero's data mover works on a claim in its own namespace, which stands in for an application's. A class's Secrets
// that are named after the claim must then be those of the application's.
import type { V1PersistentVolumeClaim } from '@kubernetes/client-node';
import { referenceTo } from '../base/reference.ts';
import { parseSnapshotId } from '../csi/snapshot-id.ts';
import type { KubeClient } from '../kube/client.ts';
import type { VolumeNames } from '../volume/settings/parameters.ts';
import { claimPoliciesOf } from './claim-policies.ts';
import { classNameOf, pvNameFor } from './decide.ts';
import { contentOfSnapshot } from './snapshots/volume-snapshot.ts';

const AWAITS_VELERO = 'velero.io/dynamic-pv-restore';

/** Undefined for an ordinary claim. Anyone can give a claim an owner, so that alone is no proof. */
export async function findStoodFor(
  client: KubeClient,
  claim: V1PersistentVolumeClaim,
): Promise<VolumeNames | undefined> {
  if (claimPoliciesOf(claim.metadata).temporaryFor !== 'backupTool') return undefined;
  const source = claim.spec?.dataSourceRef ?? claim.spec?.dataSource;
  if (source?.kind !== 'VolumeSnapshot') return findRestored(client, claim);
  // Only an admin can write the content that offers another namespace's snapshot.
  const { handle } = await contentOfSnapshot(client, {
    namespace: claim.metadata?.namespace ?? '',
    name: source.name,
  });
  const pvName = parseSnapshotId(handle)?.place.pvName;
  const claimRef = (await client.volume(pvName))?.spec?.claimRef;
  return pvName && claimRef ? { pvName, claim: referenceTo(claimRef) } : undefined;
}

/** The claim that will get this one's PV. It says itself that it waits for Velero. */
async function findRestored(
  client: KubeClient,
  claim: V1PersistentVolumeClaim,
): Promise<VolumeNames | undefined> {
  const { namespace, ownerReferences = [] } = claim.metadata ?? {};
  const owner = ownerReferences.find(
    ({ apiVersion, kind }) => apiVersion.startsWith('velero.io/') && kind === 'DataDownload',
  );
  const wanted = owner && (await client.dataDownloadTarget({ namespace, name: owner.name }));
  const target = wanted && (await client.claim(wanted));
  const waits = target?.spec?.selector?.matchLabels?.[AWAITS_VELERO] && !target.spec.volumeName;
  return waits && classNameOf(target) === classNameOf(claim)
    ? { pvName: pvNameFor(claim), claim: wanted }
    : undefined;
}
