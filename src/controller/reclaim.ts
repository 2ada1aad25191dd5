import type { V1PersistentVolume } from '@kubernetes/client-node';
import { Problem } from '../base/errors.ts';
import { log } from '../base/log.ts';
import { hasStatus } from '../kube/errors.ts';
import { addFinalizer, removeFinalizer } from '../kube/finalizers.ts';
import { refOf } from './bound-volume.ts';
import { rulesOf } from './classes.ts';
import type { Context } from './context.ts';
import { boundClaimOf, claimOf, SIDECAR_FINALIZER, VOLUME_FINALIZER, volumeStep } from './decide.ts';
import { readKeptLogin } from './kept-secrets/store.ts';
import { wishOfVolume } from './kept-secrets/wish.ts';
import { readVolume } from './persistent-volume.ts';

/** Retires the storage of a released PV, then deletes the PV, then lets it go. */
export async function reclaim(context: Context, seen: V1PersistentVolume): Promise<void> {
  const { client, events, volumes, progress } = context;
  const { metadata = {} } = seen;
  const pvName = metadata.name ?? '';
  // The watch may be behind someone's change of the policy to Retain.
  const pv = await client.volume(pvName);
  if (!pv || pv.metadata?.uid !== metadata.uid || volumeStep(pv) !== 'delete') return;
  const volume = readVolume(pv);
  if (!volume)
    throw new Problem(
      'invalid',
      'the PV says that loopnas made it, but it has another driver: delete its storage by hand',
    );

  const { location } = volume;
  if (location.onDelete !== 'retain') {
    const classPolicies = rulesOf(await client.storageClass(pv.spec?.storageClassName))?.policies;
    const ending = { removal: location.onDelete, claim: claimOf(pv), classPolicies };
    const ref = await refOf(client, volume, await readKeptLogin(client, wishOfVolume(pv)));
    progress.report('mounting the share');
    const { kept, movedTo, erasedBecause } = await volumes.retire(ref, ending, progress);
    const subject = { kind: 'PersistentVolume', metadata } as const;
    const what = `the volume of the claim ${boundClaimOf(pv)}`;
    if (movedTo) await events.record(subject, 'Normal', 'VolumeMoved', `${what} is deleted, and ${movedTo}`);
    if (erasedBecause)
      await events.record(subject, 'Warning', 'TrashErasedEarly', `erased ${what}: ${erasedBecause}`);
    if (kept) await events.record(subject, 'Warning', 'StorageKept', kept);
  }
  try {
    await client.deleteVolume(pvName, { uid: metadata.uid });
  } catch (error) {
    if (!hasStatus(error, 404, 409)) throw error;
  }
  await unprotect(context, pv);
  log.info({ name: pvName, onDelete: location.onDelete }, 'reclaimed');
}

export function protect({ client }: Context, { metadata = {} }: V1PersistentVolume): Promise<void> {
  return addFinalizer(client, 'volume', metadata, VOLUME_FINALIZER);
}

export function unprotect({ client }: Context, { metadata = {} }: V1PersistentVolume): Promise<void> {
  return removeFinalizer(client, 'volume', metadata, VOLUME_FINALIZER, SIDECAR_FINALIZER);
}
