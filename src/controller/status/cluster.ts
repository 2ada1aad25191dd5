// The little that the status keeps of the cluster's objects.
import type { V1PersistentVolume, V1Secret, V1StorageClass } from '@kubernetes/client-node';
import { ifValid } from '../../base/errors.ts';
import { LOOPNAS } from '../../base/names.ts';
import { formatReference, referenceTo } from '../../base/reference.ts';
import { allOf, mirror } from '../../kube/follow.ts';
import { pathIdentity } from '../../share/source.ts';
import { LAST_BACKUP } from '../backups/back-up.ts';
import { bytesOf, PROVISIONED_BY } from '../decide.ts';
import { ORDER_TYPE } from '../movers/pod.ts';
import { moveIn, type Move } from '../moves/record.ts';
import { readVolume, type PvVolume } from '../persistent-volume.ts';

export interface KnownPv extends PvVolume {
  name: string;
  /** Its place on its share. */
  id: string;
  phase: string | undefined;
  claim: { namespace: string; name: string; uid: string } | undefined;
  className: string;
  type: string;
  sizeBytes: number;
  isProvisioned: boolean;
  isRetained: boolean;
  lastBackupAt: string | undefined;
  /** When this controller last saw it change. */
  changedAtMs: number;
}

export type KnownMove = Pick<Move, 'claim' | 'className' | 'phase' | 'message'>;

export class ClusterFacts {
  readonly pvs = new Map<string, KnownPv>();
  readonly classes = new Map<string, V1StorageClass>();
  readonly moves = new Map<string, KnownMove>();
  readonly orders = new Map<string, V1Secret>();

  /** These are for the controller's watches. */
  readonly followers = {
    volumes: mirror(this.pvs, describePv),
    classes: mirror(this.classes, (one: V1StorageClass) => (one.provisioner === LOOPNAS ? one : undefined)),
    secrets: allOf(
      mirror(this.moves, describeMove),
      mirror(this.orders, ({ type, metadata }: V1Secret) => (type === ORDER_TYPE ? { metadata } : undefined)),
    ),
  };

  pvCalled(name: string): KnownPv | undefined {
    return [...this.pvs.values()].find((pv) => pv.name === name);
  }
}

export function claimNameOf({ claim }: Pick<KnownPv, 'claim'>): string {
  return claim ? formatReference(claim) : '';
}

function describePv(pv: V1PersistentVolume): KnownPv | undefined {
  const volume = ifValid(() => readVolume(pv));
  if (!volume) return undefined;
  const { metadata: { name = '', annotations = {} } = {}, spec = {}, status } = pv;
  const { source, subDir, volumeType } = volume.location;
  const fsType = spec.flexVolume?.fsType || spec.csi?.fsType || 'ext4';
  return {
    ...volume,
    name,
    id: pathIdentity(source, subDir),
    phase: status?.phase,
    claim: spec.claimRef && { ...referenceTo(spec.claimRef), uid: spec.claimRef.uid ?? '' },
    className: spec.storageClassName ?? '',
    type: volumeType === 'directory' ? volumeType : spec.volumeMode === 'Block' ? 'block' : fsType,
    sizeBytes: bytesOf(spec.capacity?.storage),
    isProvisioned: annotations[PROVISIONED_BY] === LOOPNAS,
    isRetained: spec.persistentVolumeReclaimPolicy !== 'Delete' || annotations[PROVISIONED_BY] !== LOOPNAS,
    lastBackupAt: annotations[LAST_BACKUP],
    changedAtMs: Date.now(),
  };
}

function describeMove(secret: V1Secret): KnownMove | undefined {
  const move = moveIn(secret);
  return move && { claim: move.claim, className: move.className, phase: move.phase, message: move.message };
}
