import type { V1PersistentVolume } from '@kubernetes/client-node';
import { ifValid } from '../base/errors.ts';
import { FLEX_DRIVERS, LOOPNAS } from '../base/names.ts';
import { parseVolumeId } from '../csi/volume-id.ts';
import { dialectOf, isOldDriver } from '../flex/dialects.ts';
import type { KubeClient } from '../kube/client.ts';
import { collections } from '../kube/collections.ts';
import { listAll } from '../kube/follow.ts';
import { joinPath, parseFolder } from '../share/path.ts';
import { parseSource } from '../share/source.ts';
import type { ClusterOwner } from '../volume/owners/owner.ts';
import { withImpliedType, type VolumeLocation } from '../volume/settings/location.ts';
import { claimOf, PROVISIONED_BY } from './decide.ts';

type Place = Pick<VolumeLocation, 'source' | 'subDir' | 'volumeType'>;

const SMB_CSI_DRIVER = 'smb.csi.k8s.io';

/** The folder that a PV uses, whoever wrote it. Undefined if it is on no share, or is itself being reclaimed. */
export function clusterOwnerOf(pv: V1PersistentVolume): ClusterOwner | undefined {
  const { metadata, spec, status } = pv;
  const isGivenUp =
    metadata?.annotations?.[PROVISIONED_BY] === LOOPNAS &&
    status?.phase === 'Released' &&
    spec?.persistentVolumeReclaimPolicy === 'Delete';
  // No node can mount a PV whose place is faulty, so it needs no protection.
  const place = isGivenUp ? undefined : ifValid(() => placeOf(pv));
  if (!place) return undefined;
  const { source, subDir, volumeType } = place;
  const names = { pvName: metadata?.name ?? '', namespace: spec?.claimRef?.namespace };
  const releasedBy = spec?.claimRef?.uid && status?.phase === 'Released' ? claimOf(pv) : undefined;
  return { ...names, releasedBy, source, path: joinPath(source.folder, subDir), volumeType, state: 'live' };
}

/** For those who do not watch the PVs. */
export async function listClusterOwners(client: KubeClient): Promise<ClusterOwner[]> {
  const owners: (ClusterOwner | undefined)[] = [];
  await listAll(client, collections.volumes, (pv) => owners.push(clusterOwnerOf(pv)));
  return owners.filter((owner) => owner !== undefined);
}

/** Reads only the place, so that a mistake in another option costs a PV no protection. */
function placeOf({ metadata, spec }: V1PersistentVolume): Place | undefined {
  const { driver = '', options = {} } = spec?.flexVolume ?? {
    driver: spec?.csi?.driver,
    options: withImpliedType(spec?.csi?.volumeAttributes ?? {}),
  };
  if (isOldDriver(driver)) {
    const { location, kind } = dialectOf(driver)({
      options,
      volumeName: metadata?.name ?? '',
      fsGroup: undefined,
    });
    // A bare image is a file, which `import` moves while its PV still exists.
    return kind === 'bare' ? { ...location, volumeType: 'directory' } : location;
  }
  if (![...FLEX_DRIVERS, LOOPNAS, SMB_CSI_DRIVER].includes(driver)) return undefined;
  const option = (name: string): string =>
    Object.entries(options).find(([key]) => key.trim().toLowerCase() === name)?.[1] ?? '';
  const isDirectory = driver === SMB_CSI_DRIVER || option('volumetype').trim().toLowerCase() === 'directory';
  // A PV of the sidecars may have its place in its handle alone.
  if (!option('source')) return parseVolumeId(spec?.csi?.volumeHandle ?? '')?.location;
  const subDir = parseFolder('subDir', option('subdir').replace(/^\/+/, ''));
  // With no folder it names no image, and cannot be mounted.
  if (!isDirectory && !subDir) return undefined;
  return { source: parseSource(option('source')), subDir, volumeType: isDirectory ? 'directory' : 'image' };
}
