import type {
  V1PersistentVolume,
  V1PersistentVolumeClaim,
  V1PersistentVolumeClaimCondition,
  V1PersistentVolumeClaimStatus,
} from '@kubernetes/client-node';
import { isProblem, Problem } from '../base/errors.ts';
import { formatQuantity } from '../base/quantity.ts';
import { imageSize } from '../volume/format/size.ts';
import type { VolumeLocation } from '../volume/settings/location.ts';
import { bytesOf } from './decide.ts';

/** A strategic merge into the claim's status, or a new capacity for its PV. */
export type ResizeWrite = { claimStatus: object } | { pvCapacity: string };

export interface ResizePlan {
  /** In an order that can be interrupted anywhere. */
  writes: ResizeWrite[];
  /** Why the request cannot be served. */
  refusal?: Problem;
}

type ClaimStatus = V1PersistentVolumeClaimStatus;
type Location = Pick<VolumeLocation, 'volumeType' | 'readOnlyMany'>;

const PENDING = 'FileSystemResizePending';
const REFUSED = 'ControllerResizeError';
const RESIZE_CONDITIONS = ['Resizing', PENDING, REFUSED, 'NodeResizeError'];

/**
 * Says what to write for a claim that asks for more than it has. Only the node that holds an image may
 * change it, so this only tells the kubelet, which then has the agent do the growing.
 *
 * The kubelet acts while the PV is larger than the claim's capacity. Where the cluster keeps
 * `allocatedResources`, it grows to that size, and only in the states NodeResizePending and
 * NodeResizeInProgress. Older API servers drop both fields, and their kubelets go by the PV.
 */
export function planResize(
  { spec, status = {} }: V1PersistentVolumeClaim,
  pv: V1PersistentVolume,
  location: Location,
): ResizePlan {
  const requestedBytes = bytesOf(spec?.resources?.requests?.storage);
  const pvBytes = bytesOf(pv.spec?.capacity?.storage);
  const isFlex = Boolean(pv.spec?.flexVolume);
  if (location.volumeType === 'directory')
    return { writes: isFlex ? [] : finish(status, formatQuantity(Math.max(pvBytes, requestedBytes))) };
  try {
    const sizeBytes = feasibleSize(requestedBytes, location);
    // For a FlexVolume, Kubernetes itself records a larger size. We step in only when a request is lowered again.
    if (!isFlex) return { writes: accept(status, pvBytes, sizeBytes) };
    const state = status.allocatedResourceStatuses?.storage ?? 'ControllerResizeInProgress';
    return { writes: state === 'ControllerResizeInProgress' ? [] : accept(status, pvBytes, requestedBytes) };
  } catch (error) {
    if (!isProblem(error, 'range', 'invalid')) throw error;
    return { writes: refuse(status, pvBytes, error), refusal: error };
  }
}

function feasibleSize(requestedBytes: number, { readOnlyMany }: Location): number {
  if (readOnlyMany !== 'always') return imageSize(requestedBytes, undefined);
  throw new Problem(
    'invalid',
    'a claim that is only ReadOnlyMany is never mounted for writing, so it cannot grow: clone it to the larger size',
  );
}

function finish(status: ClaimStatus, storage: string): ResizeWrite[] {
  const claimStatus = {
    capacity: { storage },
    allocatedResources: { storage },
    allocatedResourceStatuses: null,
    conditions: dropConditions(status, []),
  };
  return [{ pvCapacity: storage }, { claimStatus }];
}

function accept(status: ClaimStatus, pvBytes: number, wantedBytes: number): ResizeWrite[] {
  const allocatedBytes = bytesOf(status.allocatedResources?.storage);
  // An earlier, larger request is the only reason to make a PV smaller. The agent never shrinks an image.
  const sizeBytes = allocatedBytes > wantedBytes ? wantedBytes : Math.max(wantedBytes, pvBytes);
  const storage = formatQuantity(sizeBytes);
  const pvWrites = pvBytes === sizeBytes ? [] : [{ pvCapacity: storage }];
  const state = status.allocatedResourceStatuses?.storage;
  const isAnnounced = status.allocatedResources
    ? allocatedBytes === sizeBytes && (state === 'NodeResizePending' || state === 'NodeResizeInProgress')
    : hasCondition(status, PENDING);
  if (isAnnounced) return pvWrites;

  const message = 'The volume grows under its running pod, or when a pod next mounts it.';
  const claimStatus = {
    allocatedResources: { storage },
    allocatedResourceStatuses: { storage: 'NodeResizePending' },
    conditions: [
      condition(PENDING, message),
      // The node's complaint about this very size still holds.
      ...dropConditions(status, allocatedBytes === sizeBytes ? [PENDING, 'NodeResizeError'] : [PENDING]),
    ],
  };
  // Once the PV is larger the kubelet may finish, and clear the status, at any time.
  return sizeBytes < pvBytes ? [...pvWrites, { claimStatus }] : [{ claimStatus }, ...pvWrites];
}

/** With the PV back at the claim's capacity, the kubelet does not try, and so lets new pods start. */
function refuse(status: ClaimStatus, pvBytes: number, { message }: Problem): ResizeWrite[] {
  const storage = status.capacity?.storage ?? '';
  const pvWrites = pvBytes > bytesOf(storage) ? [{ pvCapacity: storage }] : [];
  const others = dropConditions(status, [REFUSED]);
  const isAnnounced =
    others.length === 0 &&
    status.conditions?.some((entry) => entry.type === REFUSED && entry.message === message) &&
    (!status.allocatedResources ||
      status.allocatedResourceStatuses?.storage === 'ControllerResizeInfeasible');
  if (isAnnounced) return pvWrites;
  const claimStatus = {
    allocatedResources: { storage },
    allocatedResourceStatuses: { storage: 'ControllerResizeInfeasible' },
    conditions: [condition(REFUSED, message), ...others],
  };
  return [...pvWrites, { claimStatus }];
}

function hasCondition({ conditions = [] }: ClaimStatus, type: string): boolean {
  return conditions.some((entry) => entry.type === type);
}

function condition(type: string, message: string): V1PersistentVolumeClaimCondition {
  return { type, status: 'True', lastTransitionTime: new Date(), message };
}

function dropConditions(status: ClaimStatus, kept: string[]): object[] {
  return RESIZE_CONDITIONS.filter((type) => !kept.includes(type) && hasCondition(status, type)).map(
    (type) => ({
      type,
      $patch: 'delete',
    }),
  );
}
