// Replaces a held claim with one of the same name that is bound to a given PV. A StatefulSet or a GitOps tool may
// be quicker, in the moment between the two. So the PV is reserved for the name first, and gets whichever claim comes.
import type { V1PersistentVolumeClaim, V1PersistentVolumeSpec } from '@kubernetes/client-node';
import { messageOf, Problem } from '../../base/errors.ts';
import { log } from '../../base/log.ts';
import { formatReference, referenceTo } from '../../base/reference.ts';
import { pause } from '../../base/time.ts';
import { hasStatus } from '../../kube/errors.ts';
import { removeFinalizer } from '../../kube/finalizers.ts';
import type { Context } from '../context.ts';
import { IN_USE_FINALIZER, MOVE_FINALIZER, retain } from './hold.ts';
import { manifestOf } from './plan.ts';
import type { MoveRecord } from './record.ts';

const POLL_MS = 100;

/** What `suitingAny` changes, and a PV gets back once it is bound. */
export type Terms = Pick<
  V1PersistentVolumeSpec,
  'capacity' | 'accessModes' | 'persistentVolumeReclaimPolicy'
>;

/** Kubernetes passes over a reserved PV that has less than a claim asks for. A manifest may be from before any move. */
export function suitingAny({ accessModes = [] }: Terms): Terms {
  // The API server lets that mode stand only alone.
  const more = accessModes.includes('ReadWriteOncePod') ? [] : ['ReadWriteOnce', 'ReadWriteMany'];
  return {
    capacity: { storage: '7Ei' },
    accessModes: [...new Set([...accessModes, ...more])],
    persistentVolumeReclaimPolicy: 'Retain',
  };
}

/** Gives the bound claim. Undefined if there will be none, since that or its namespace has been deleted. */
export async function handOver(
  context: Context,
  record: MoveRecord,
  pvName: string,
  remake: (held: V1PersistentVolumeClaim) => V1PersistentVolumeClaim,
): Promise<V1PersistentVolumeClaim | undefined> {
  const { client, progress } = context;
  const { claim: named, claimUid, oldPv } = record.move;
  const create = (): Promise<void> =>
    client.createClaim(remake(record.move.held ?? {})).catch((error: unknown) => {
      if (!hasStatus(error, 409)) throw error;
    });
  progress.report(`binding the claim to ${pvName}`);
  for (; ; await pause(POLL_MS, progress.signal)) {
    progress.signal.throwIfAborted();
    const pv = await client.volume(pvName);
    const claim = await client.claim(named);
    if (!pv)
      throw new Problem('missing', `the PV ${pvName} has been deleted: \`loopnas restore\` makes it again`);
    const [uid, boundUid] = [claim?.metadata?.uid, pv.spec?.claimRef?.uid];
    const { metadata: namespace } = (await client.namespace(named.namespace)) ?? {};
    if (!namespace || namespace.deletionTimestamp) {
      if (uid === claimUid) await removeFinalizer(client, 'claim', { ...named, uid }, MOVE_FINALIZER);
      return undefined;
    }
    if (boundUid === claimUid) {
      const claimRef = { uid: null, resourceVersion: null };
      await client.patchVolume(pvName, {
        metadata: { resourceVersion: pv.metadata?.resourceVersion },
        spec: { claimRef, ...suitingAny(pv.spec ?? {}) },
      });
    } else if (boundUid) {
      if (uid !== boundUid) return undefined;
      if (claim?.status?.phase === 'Bound') return claim;
    } else if (!claim) {
      await create();
    } else if (uid !== claimUid) {
      await removeRival(context, claim, pvName);
    } else if (pv.status?.phase === 'Available') {
      // That phase shows that Kubernetes' binder knows the PV, and would provision no other.
      await record.advance({ held: manifestOf(claim) });
      await retain(context, oldPv.name);
      await removeFinalizer(client, 'claim', { ...named, uid }, MOVE_FINALIZER, IN_USE_FINALIZER);
      await create();
    }
  }
}

/** Gives the PV its own terms, and the claim what it had, in case that is someone else's copy. */
export async function finishHandOver(
  { client }: Context,
  { move: { claim, statefulSets = [] } }: MoveRecord,
  { metadata: { uid } = {}, spec }: V1PersistentVolumeClaim,
  wanted: { claim: V1PersistentVolumeClaim; terms: Terms },
): Promise<void> {
  const { labels, annotations, ownerReferences } = wanted.claim.metadata ?? {};
  const { capacity, accessModes, persistentVolumeReclaimPolicy } = wanted.terms;
  // In this order, since a kubelet grows a volume whose PV has more than its claim shows.
  await client.patchVolume(spec?.volumeName, {
    spec: { capacity, accessModes, persistentVolumeReclaimPolicy },
  });
  await client.patchClaimStatus(claim, { metadata: { uid }, status: { capacity } });
  await client.patchClaim(claim, { metadata: { uid, labels, annotations, ownerReferences } });
  // A StatefulSet has failed to make its pod all this time, and waits longer after each failure.
  for (const name of new Set(statefulSets))
    await client
      .touchStatefulSet({ ...claim, name })
      .catch((error: unknown) => log.warn(`could not wake the StatefulSet ${name}: ${messageOf(error)}`));
}

/** A manifest that names the old PV would wait for that for ever. */
async function removeRival(
  { client }: Context,
  { metadata = {}, spec, status }: V1PersistentVolumeClaim,
  pvName: string,
): Promise<void> {
  if ((spec?.volumeName || pvName) === pvName) return;
  if (status?.phase === 'Bound')
    throw new Problem(
      'exists',
      `someone has made ${formatReference(referenceTo(metadata))} again, on the PV ${spec?.volumeName}. Its data is in ${pvName}: delete that claim, and the move goes on`,
    );
  await client.deleteClaim(metadata, { uid: metadata.uid, resourceVersion: metadata.resourceVersion });
}
