import type { V1PersistentVolume, V1PersistentVolumeClaim } from '@kubernetes/client-node';
import { markFilled, warnOfAnnotation } from './claim-annotations.ts';
import { findAnnotationFault } from './claim-policies.ts';
import { protectSource } from './clone-source.ts';
import type { Services } from './context.ts';
import {
  boundClaimOf,
  claimStep,
  classNameOf,
  fillingOf,
  pvNameFor,
  volumeStep,
  type ClaimStepName,
  type VolumeStepName,
} from './decide.ts';
import { perform, type Step } from './perform.ts';
import { optionsOf } from './persistent-volume.ts';
import { provision, SELECTED_NODE, settle } from './provision.ts';
import { protect, reclaim, unprotect } from './reclaim.ts';
import { resize } from './resize.ts';
import type { Task } from './work-queue.ts';

const claimSteps: Record<ClaimStepName, Step<V1PersistentVolumeClaim>> = {
  provision: { perform: provision, slow: 'Provisioning', failed: 'ProvisioningFailed' },
  protectSource: { perform: protectSource, slow: 'Updating', failed: 'UpdateFailed' },
  settle: { perform: settle, slow: 'CleaningUp', failed: 'ProvisioningCleanupFailed' },
  markFilled: { perform: markFilled, slow: 'Updating', failed: 'UpdateFailed' },
  warn: { perform: warnOfAnnotation, slow: 'Updating', failed: 'UpdateFailed' },
  expand: { perform: resize, slow: 'Resizing', failed: 'VolumeResizeFailed' },
};

const volumeSteps: Record<VolumeStepName, Step<V1PersistentVolume>> = {
  delete: { perform: reclaim, slow: 'VolumeDelete', failed: 'VolumeFailedDelete' },
  protect: { perform: protect, slow: 'Updating', failed: 'UpdateFailed' },
  unprotect: { perform: unprotect, slow: 'Updating', failed: 'UpdateFailed' },
};

export function claimTask(services: Services, claim: V1PersistentVolumeClaim): Task | undefined {
  const step = claimStep(claim);
  if (!step) return undefined;
  const { metadata, spec, status } = claim;
  delete metadata?.managedFields;
  const filling = fillingOf(claim);
  const isCopy = step === 'provision' && Boolean(spec?.dataSource ?? spec?.dataSourceRef ?? filling);
  return {
    revision: JSON.stringify([
      step,
      spec?.resources?.requests?.storage,
      metadata?.annotations?.[SELECTED_NODE],
      filling,
      findAnnotationFault(metadata)?.message,
      // Kubernetes and the kubelet take their own steps in a resize.
      step === 'expand' && [
        status?.capacity,
        status?.allocatedResourceStatuses,
        status?.conditions?.map(({ type }) => type),
      ],
    ]),
    volume: step === 'expand' ? (spec?.volumeName ?? '') : pvNameFor(claim),
    group: `${isCopy ? 'clone' : step} ${classNameOf(claim)}`,
    run: (signal) =>
      perform(services, step, claimSteps[step], claim, { kind: 'PersistentVolumeClaim', metadata }, signal),
  };
}

export function volumeTask(services: Services, pv: V1PersistentVolume): Task | undefined {
  const step = volumeStep(pv);
  if (!step) return undefined;
  const { metadata } = pv;
  delete metadata?.managedFields;
  return {
    revision: `${step} ${boundClaimOf(pv)}`,
    volume: metadata?.name ?? '',
    group: `${step} ${optionsOf(pv)?.source}`,
    run: (signal) =>
      perform(services, step, volumeSteps[step], pv, { kind: 'PersistentVolume', metadata }, signal),
  };
}
