import type { V1PersistentVolume, V1PersistentVolumeClaim } from '@kubernetes/client-node';
import { LOOPNAS } from '../base/names.ts';
import { parseQuantity } from '../base/quantity.ts';
import { formatReference, referenceTo, type Reference } from '../base/reference.ts';
import { FILLED_FROM, findAnnotationFault, FROM_BACKUP, FROM_SNAPSHOT } from './claim-policies.ts';

export const PROVISIONED_BY = 'pv.kubernetes.io/provisioned-by';
/** On a claim, from the first write to the share until its PV exists, so that deleting it leaks nothing. */
export const CLAIM_FINALIZER = 'loopnas/provisioning';
/** On a PV whose policy is Delete, so that deleting it before its claim leaks nothing. */
export const VOLUME_FINALIZER = 'loopnas/delete-storage';

/** The CSI provisioner's finalizer of the same meaning. */
export const SIDECAR_FINALIZER = 'external-provisioner.volume.kubernetes.io/finalizer';

const PROVISIONER_KEYS = [
  'volume.kubernetes.io/storage-provisioner',
  'volume.beta.kubernetes.io/storage-provisioner',
];

export type ClaimStepName = 'provision' | 'protectSource' | 'settle' | 'markFilled' | 'expand' | 'warn';
export type VolumeStepName = 'delete' | 'protect' | 'unprotect';

/** What a claim needs of us now, if anything. */
export function claimStep({ metadata, spec, status }: V1PersistentVolumeClaim): ClaimStepName | undefined {
  const isWanted = !spec?.volumeName && !metadata?.deletionTimestamp && !isForPopulator(spec);
  if (isWanted && PROVISIONER_KEYS.some((key) => metadata?.annotations?.[key] === LOOPNAS))
    return 'provision';
  // A clone that waits for its first pod is not provisioned yet, but its source must stay meanwhile.
  if (isWanted && cloneSourceOf({ metadata, spec })) return 'protectSource';
  if (metadata?.finalizers?.includes(CLAIM_FINALIZER)) return 'settle';
  if (status?.phase !== 'Bound' || metadata?.deletionTimestamp) return undefined;
  if (fillingOf({ metadata })?.isDone === false) return 'markFilled';
  const requested = spec?.resources?.requests?.storage;
  const capacity = status.capacity?.storage;
  const hasGrown = requested && capacity && requested !== capacity && bytesOf(requested) > bytesOf(capacity);
  if (hasGrown) return 'expand';
  return findAnnotationFault(metadata) && 'warn';
}

/** The annotation that names a snapshot or a backup. */
export function fillingOf({
  metadata,
}: V1PersistentVolumeClaim): { key: string; text: string; isDone: boolean } | undefined {
  const { annotations = {} } = metadata ?? {};
  const key = [FROM_SNAPSHOT, FROM_BACKUP].find((one) => annotations[one]);
  const text = key && annotations[key];
  return key && text ? { key, text, isDone: text === annotations[FILLED_FROM] } : undefined;
}

/** A volume populator, such as CDI or VolSync, fills a claim of its own and hands that volume over. */
function isForPopulator(spec: V1PersistentVolumeClaim['spec']): boolean {
  const source = spec?.dataSourceRef ?? spec?.dataSource;
  const ownKinds = ['/PersistentVolumeClaim', 'snapshot.storage.k8s.io/VolumeSnapshot'];
  return source !== undefined && !ownKinds.includes(`${source.apiGroup ?? ''}/${source.kind}`);
}

/** What a PV needs of us now, if anything. */
export function volumeStep({ metadata, spec, status }: V1PersistentVolume): VolumeStepName | undefined {
  if (metadata?.annotations?.[PROVISIONED_BY] !== LOOPNAS) return undefined;
  const isProtected = [VOLUME_FINALIZER, SIDECAR_FINALIZER].some((name) =>
    metadata.finalizers?.includes(name),
  );
  const isGoing = metadata.deletionTimestamp !== undefined;
  if (spec?.persistentVolumeReclaimPolicy !== 'Delete') return isProtected ? 'unprotect' : undefined;
  // With no claim's UID, someone has freed the PV for another claim, and wants its data.
  const hadClaim = spec.claimRef?.uid !== undefined;
  if (status?.phase === 'Released' && hadClaim) return isGoing && !isProtected ? undefined : 'delete';
  if (isGoing) return isProtected && !hadClaim ? 'unprotect' : undefined;
  return isProtected ? undefined : 'protect';
}

/** The claim that a PV has or had. */
export function claimOf({ spec }: V1PersistentVolume): Reference {
  return referenceTo(spec?.claimRef);
}

export function boundClaimOf(pv: V1PersistentVolume): string {
  return formatReference(claimOf(pv));
}

/** The name of the claim that this one is to be a clone of. */
export function cloneSourceOf({ metadata, spec }: V1PersistentVolumeClaim): string | undefined {
  const source = spec?.dataSourceRef ?? spec?.dataSource;
  const isHere = (spec?.dataSourceRef?.namespace ?? metadata?.namespace) === metadata?.namespace;
  const isOther = source?.name !== metadata?.name;
  return source?.kind === 'PersistentVolumeClaim' && !source.apiGroup && isHere && isOther
    ? source.name
    : undefined;
}

export function pvNameFor({ metadata }: V1PersistentVolumeClaim): string {
  return `pvc-${metadata?.uid}`;
}

export function classNameOf({ metadata, spec }: V1PersistentVolumeClaim): string {
  return metadata?.annotations?.['volume.beta.kubernetes.io/storage-class'] ?? spec?.storageClassName ?? '';
}

/** For sizes that only need comparing: the API server has checked their form. */
export function bytesOf(quantity: string | undefined): number {
  try {
    return parseQuantity('size', quantity ?? '0');
  } catch {
    return 0;
  }
}
