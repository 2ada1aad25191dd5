// What the objects of the VolumeSnapshot API ask of a driver.
import { LOOPNAS } from '../../base/names.ts';
import type { VolumeSnapshotContent } from '../../kube/snapshot-objects.ts';

const PREFIX = 'snapshot.storage.kubernetes.io/';
export const BEING_CREATED = `${PREFIX}volumesnapshot-being-created`;
const BEING_DELETED = `${PREFIX}volumesnapshot-being-deleted`;
/** With `-name` and `-namespace`. */
export const DELETION_SECRET = `${PREFIX}deletion-secret`;
export const ALLOW_MODE_CHANGE = `${PREFIX}allow-volume-mode-change`;
export const CONTENT_FINALIZER = `${PREFIX}volumesnapshotcontent-bound-protection`;
/** Written before the copy, so that a content which is deleted before it has a status leaks nothing. */
export const PLANNED_HANDLE = 'loopnas/snapshot-handle';

export const FAILED_FOR_GOOD = 'the copy failed after its instant, and is not repeated';

export type ContentStepName = 'createSnapshot' | 'findSnapshot' | 'unmarkSnapshot' | 'deleteSnapshot';

/** What a content needs of us now, if anything. */
export function contentStep({ metadata, spec, status }: VolumeSnapshotContent): ContentStepName | undefined {
  if (spec.driver !== LOOPNAS) return undefined;
  const { annotations = {}, finalizers = [], deletionTimestamp } = metadata ?? {};
  // Deleting a content that a VolumeSnapshot still has does nothing until that is deleted too.
  const isUnbound = spec.source.snapshotHandle !== undefined && !spec.volumeSnapshotRef.uid;
  if (deletionTimestamp && (isUnbound || BEING_DELETED in annotations))
    return finalizers.includes(CONTENT_FINALIZER) ? 'deleteSnapshot' : undefined;
  if (status?.readyToUse || status?.error?.message?.startsWith(FAILED_FOR_GOOD))
    return BEING_CREATED in annotations ? 'unmarkSnapshot' : undefined;
  return spec.source.snapshotHandle === undefined ? 'createSnapshot' : 'findSnapshot';
}
