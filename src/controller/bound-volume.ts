// The one way from a claim to its PV, and from a PV to the volume on the share.
import type { V1PersistentVolume, V1PersistentVolumeClaim } from '@kubernetes/client-node';
import type { KubeClient } from '../kube/client.ts';
import type { ShareAccess } from '../share/access.ts';
import type { SecretValues } from '../share/credentials.ts';
import { accessToVolume } from '../volume/home.ts';
import type { VolumeRef } from '../volume/volumes.ts';
import { readVolume, type PvVolume } from './persistent-volume.ts';
import { accessWithSecret } from './secrets.ts';

/** Anyone can write a PV's name into a claim, so it counts only if the PV names this very claim too. */
export async function boundPvOf(
  client: KubeClient,
  claim: V1PersistentVolumeClaim | undefined,
): Promise<V1PersistentVolume | undefined> {
  const pv = await client.volume(claim?.spec?.volumeName);
  return pv && pv.spec?.claimRef?.uid === claim?.metadata?.uid ? pv : undefined;
}

/** Undefined if the claim is not bound, or is bound to another driver's PV. */
export async function boundVolumeOf(
  client: KubeClient,
  claim: V1PersistentVolumeClaim | undefined,
): Promise<PvVolume | undefined> {
  const pv = await boundPvOf(client, claim);
  return pv && readVolume(pv);
}

/** `spareLogin` stands in for a Secret that has gone. */
export async function refOf(
  client: KubeClient,
  { pvName, location, secret }: PvVolume,
  spareLogin?: SecretValues,
): Promise<VolumeRef> {
  const { subDir, volumeType } = location;
  const readAccess = async (): Promise<ShareAccess> =>
    accessToVolume(await accessWithSecret(client, location, secret, spareLogin), location);
  return { pvName, subDir, volumeType, access: await readAccess(), readAccess };
}
