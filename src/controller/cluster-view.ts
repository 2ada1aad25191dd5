// What `Volumes` needs to know of the cluster.
import { LOOPNAS } from '../base/names.ts';
import { parseSnapshotId } from '../csi/snapshot-id.ts';
import type { KubeClient } from '../kube/client.ts';
import { collections } from '../kube/collections.ts';
import { hasStatus } from '../kube/errors.ts';
import type { Events } from '../kube/events.ts';
import { listAll } from '../kube/follow.ts';
import type { ClusterView, Offer, VolumesSettings } from '../volume/volumes.ts';
import { listClusterOwners } from './volume-owners.ts';

/** For those who do not watch the PVs. */
export function clusterView(client: KubeClient): ClusterView {
  return { listOwners: () => listClusterOwners(client), listOffers: () => listOffers(client) };
}

export async function listOffers(client: KubeClient): Promise<Offer[]> {
  const offers: Offer[] = [];
  try {
    await listAll(client, collections.contents, ({ spec, status }) => {
      const named =
        spec.driver === LOOPNAS &&
        parseSnapshotId(spec.source.snapshotHandle ?? status?.snapshotHandle ?? '');
      if (named)
        offers.push({ ...named, by: `${spec.volumeSnapshotRef.namespace}/${spec.volumeSnapshotRef.name}` });
    });
  } catch (error) {
    // The cluster lacks the VolumeSnapshot API.
    if (!hasStatus(error, 404)) throw error;
  }
  return offers;
}

/** The PV has gone by then, so the event shows in `kubectl get events` alone. */
export function reportErasures(events: Events): VolumesSettings['onErased'] {
  return ({ entry, isEarly, kept }, message) => {
    const subject = { kind: 'PersistentVolume', metadata: { name: entry.record.pvName } } as const;
    void events.record(
      subject,
      isEarly || kept ? 'Warning' : 'Normal',
      isEarly ? 'TrashErasedEarly' : 'TrashErased',
      message,
    );
  };
}
