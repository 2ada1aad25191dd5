import type { V1PersistentVolume } from '@kubernetes/client-node';
import { isObjectName } from '../base/reference.ts';
import type { ClusterVolumes } from '../csi/controller-service.ts';
import type { KubeClient } from '../kube/client.ts';
import { removeFinalizer } from '../kube/finalizers.ts';
import { uidsOf } from './claim-policies.ts';
import { VOLUME_FINALIZER } from './decide.ts';
import { readVolume } from './persistent-volume.ts';
import { readSecret } from './secrets.ts';

/** Lets the CSI sidecars manage PVs that loopnas's own controller made. */
export function clusterVolumes(client: KubeClient): ClusterVolumes {
  const findPv = async (pvName: string, volumeId: string): Promise<V1PersistentVolume | undefined> => {
    const pv = isObjectName(pvName) ? await client.volume(pvName) : undefined;
    return pv?.spec?.csi?.volumeHandle === volumeId ? pv : undefined;
  };
  return {
    uidsOf: async (claim) => uidsOf(client, (await client.claim(claim))?.metadata),
    async find(volumeId) {
      const pv = await findPv(volumeId, volumeId);
      const volume = pv && readVolume(pv);
      return (
        volume && { ...volume, readSecret: async () => volume.secret && readSecret(client, volume.secret) }
      );
    },
    async release(pvName, volumeId) {
      const { metadata } = (await findPv(pvName, volumeId)) ?? {};
      if (metadata?.finalizers?.includes(VOLUME_FINALIZER))
        await removeFinalizer(client, 'volume', metadata, VOLUME_FINALIZER);
    },
  };
}
