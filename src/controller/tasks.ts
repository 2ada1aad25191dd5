import type { V1PersistentVolume, V1PersistentVolumeClaim } from '@kubernetes/client-node';
import { messageOf } from '../base/errors.ts';
import { measure } from '../base/metrics.ts';
import type { Subject } from '../kube/events.ts';
import { protectSource } from './clone-source.ts';
import type { Context } from './context.ts';
import {
  boundClaimOf,
  claimStep,
  classNameOf,
  FROM_SNAPSHOT,
  pvNameFor,
  volumeStep,
  type ClaimStep,
  type VolumeStep,
} from './decide.ts';
import { provision, SELECTED_NODE, settle } from './provision.ts';
import { rebind } from './rebind.ts';
import { protect, reclaim, unprotect } from './reclaim.ts';
import { resize } from './resize.ts';
import type { Task } from './work-queue.ts';

export type Services = Omit<Context, 'progress'>;

export interface Step<T> {
  perform: (context: Context, object: T) => Promise<void>;
  /** The reasons of the events that say that it is taking long, and that it failed. */
  slow: string;
  failed: string;
}

const claimSteps: Record<ClaimStep, Step<V1PersistentVolumeClaim>> = {
  provision: { perform: provision, slow: 'Provisioning', failed: 'ProvisioningFailed' },
  protectSource: { perform: protectSource, slow: 'Updating', failed: 'UpdateFailed' },
  settle: { perform: settle, slow: 'CleaningUp', failed: 'ProvisioningCleanupFailed' },
  expand: { perform: resize, slow: 'Resizing', failed: 'VolumeResizeFailed' },
};

const volumeSteps: Record<VolumeStep, Step<V1PersistentVolume>> = {
  delete: { perform: reclaim, slow: 'VolumeDelete', failed: 'VolumeFailedDelete' },
  protect: { perform: protect, slow: 'Updating', failed: 'UpdateFailed' },
  rebind: { perform: rebind, slow: 'Updating', failed: 'UpdateFailed' },
  unprotect: { perform: unprotect, slow: 'Updating', failed: 'UpdateFailed' },
};

const FIRST_REPORT_MS = 5000;
const MAX_REPORT_MS = 120_000;

export function claimTask(services: Services, claim: V1PersistentVolumeClaim): Task | undefined {
  const step = claimStep(claim);
  if (!step) return undefined;
  const { metadata, spec, status } = claim;
  delete metadata?.managedFields;
  const snapshot = metadata?.annotations?.[FROM_SNAPSHOT];
  const isCopy = step === 'provision' && Boolean(spec?.dataSource ?? spec?.dataSourceRef ?? snapshot);
  return {
    revision: JSON.stringify([
      step,
      spec?.resources?.requests?.storage,
      metadata?.annotations?.[SELECTED_NODE],
      snapshot,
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
  const { metadata, spec } = pv;
  delete metadata?.managedFields;
  return {
    revision: `${step} ${boundClaimOf(pv)}`,
    volume: metadata?.name ?? '',
    group: `${step} ${(spec?.flexVolume?.options ?? spec?.csi?.volumeAttributes)?.source}`,
    run: (signal) =>
      perform(services, step, volumeSteps[step], pv, { kind: 'PersistentVolume', metadata }, signal),
  };
}

/** Runs a step, and tells the object's events of its progress and its failure. */
export async function perform<T>(
  services: Services,
  name: string,
  step: Step<T>,
  object: T,
  subject: Subject,
  signal: AbortSignal,
): Promise<void> {
  let activity = '';
  let timer: NodeJS.Timeout;
  const reportAfter = (waitMs: number): void => {
    timer = setTimeout(() => {
      if (activity) void services.events.record(subject, 'Normal', step.slow, `still ${activity}`);
      reportAfter(Math.min(waitMs * 2, MAX_REPORT_MS));
    }, waitMs);
  };
  reportAfter(FIRST_REPORT_MS);
  try {
    await measure(name, () =>
      step.perform({ ...services, progress: { signal, report: (text) => (activity = text) } }, object),
    );
  } catch (error) {
    if (!signal.aborted) await services.events.record(subject, 'Warning', step.failed, messageOf(error));
    throw error;
  } finally {
    clearTimeout(timer!);
  }
}
