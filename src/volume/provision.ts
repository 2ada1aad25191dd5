import { Problem } from '../base/errors.ts';
import { formatBytes } from '../base/quantity.ts';
import { HEADER_BYTES } from '../linux/cryptsetup.ts';
import { joinPath } from '../share/path.ts';
import type { MountedShare } from '../share/pool.ts';
import type { Share } from '../share/share.ts';
import { requireStorageQuickly } from '../share/storage-presence.ts';
import { createClone } from './content/clone.ts';
import { EMPTY, type Content, type Creation } from './content/content.ts';
import { createEmpty } from './content/empty.ts';
import { importImage } from './content/import.ts';
import { reuseImage } from './content/reuse.ts';
import { createFromSnapshot } from './content/snapshot.ts';
import { formatFields, type VolumeRecord } from './format/record.ts';
import { imageSize } from './format/size.ts';
import { createDirectoryVolume } from './kinds/directory/create.ts';
import { findOwnVolume } from './kinds/image/create.ts';
import { kindOf } from './kinds/kind.ts';
import { ownerOf } from './owners/owner.ts';
import type { Owners } from './owners/owners.ts';
import type { VolumeClass, VolumeNames } from './settings/parameters.ts';

/** A request for a volume, from a claim or a CSI call. */
export interface VolumeRequest extends VolumeNames {
  volumeClass: VolumeClass;
  storageClass?: string;
  sizeBytes: number;
  accessModes: string[];
  block: boolean;
  allowedTopologies?: VolumeRecord['allowedTopologies'];
}

/** Checks a request and says what volume would serve it. Touches nothing. */
export function planVolume(request: VolumeRequest, content: Content = EMPTY): VolumeRecord {
  const { volumeClass, block, accessModes } = request;
  const { volumeType, subDir, options, onDelete, encrypted } = volumeClass.location;
  const fault = findFault(request, content);
  if (fault) throw new Problem('invalid', fault);
  const fsType = volumeType === 'image' && !block ? volumeClass.fsType : undefined;
  const snapshot = content.from === 'snapshot' ? content.place : undefined;
  return {
    ...formatFields(encrypted ? HEADER_BYTES : undefined),
    pvName: request.pvName,
    claim: request.claim,
    volumeType,
    subDir,
    claimNamedDepth: volumeClass.claimNamedDepth,
    sizeBytes:
      volumeType === 'image'
        ? imageSize(request.sizeBytes, fsType)
        : Math.min(request.sizeBytes, Number.MAX_SAFE_INTEGER),
    fsType,
    allocation: volumeClass.allocation,
    createdAt: new Date().toISOString(),
    clonedFrom: content.from === 'clone' ? content.pvName : snapshot?.pvName,
    fromSnapshot: snapshot?.name,
    storageClass: request.storageClass,
    accessModes,
    volumePlugin: volumeClass.volumePlugin,
    mountOptions: options.text,
    onDelete,
    secret: volumeClass.nodeSecret,
    allowedTopologies: request.allowedTopologies,
  };
}

/** Makes the planned volume, or finds the one that an earlier attempt made. */
export async function provisionVolume(owners: Owners, job: Omit<Creation, 'occupy'>): Promise<VolumeRecord> {
  const { mounted, content } = job;
  await requireDisks(owners, mounted.share);
  const path = joinPath(mounted.share.source.folder, job.plan.subDir);
  const plan = { ...job.plan, path };
  const creation: Creation = {
    ...job,
    plan,
    occupy: (step) => owners.occupy(mounted, ownerOf(plan, path), step),
  };
  if (content.from === 'import') return importImage({ ...creation, content });
  if (kindOf(plan) === 'directory') return createDirectoryVolume(creation);
  // Nothing else can have a folder that is named after the PV, and the rename at the end would tell.
  if (job.isFirstAttempt && content.from === 'empty' && plan.subDir.includes(plan.pvName))
    return createEmpty(creation);
  const reused = job.onExisting === 'reuse' ? await reuseImage(creation) : undefined;
  const existing = reused ?? (await findOwnVolume(mounted.share, plan));
  if (existing) return existing;
  if (content.from === 'snapshot') return createFromSnapshot({ ...creation, content });
  return content.from === 'clone' ? createClone({ ...creation, content }) : createEmpty(creation);
}

/** What is made on a NAS that has not mounted its disks would vanish beneath them. */
async function requireDisks(owners: Owners, share: Share): Promise<void> {
  const earlier = await owners.findProvisionedIn(share.source);
  if (!earlier) return;
  // The kernel starts a listing twice over if the folder has just changed, as it has after the last claim.
  const isNamedAfterPv = earlier.path === joinPath(share.source.folder, earlier.pvName);
  const isThere = isNamedAfterPv && (await share.has(earlier.pvName).catch(() => false));
  if (!isThere) await requireStorageQuickly(share);
}

/** A warning for a sparse volume that the share could not hold if it were filled now. */
export function overcommitWarning({ share, space }: MountedShare, record: VolumeRecord): string | undefined {
  if (record.volumeType !== 'image' || record.allocation !== 'sparse' || record.sizeBytes <= space.freeBytes)
    return undefined;
  return `the volume is ${formatBytes(record.sizeBytes)}, but ${share.describe()} has only ${formatBytes(space.freeBytes)} free: writes will fail if the share fills up`;
}

function findFault({ volumeClass, block, accessModes }: VolumeRequest, content: Content): string | undefined {
  if (volumeClass.location.volumeType === 'directory') {
    if (block) return 'volumeMode Block needs an image: use a class with volumeType: image';
    if (content.from === 'snapshot')
      return 'only an image volume can be made from a snapshot: use a class with volumeType: image';
    if (content.from !== 'empty')
      return 'dataSource is set, but only image volumes can be clones: use a class with volumeType: image';
    return undefined;
  }
  if (accessModes.includes('ReadWriteMany')) {
    return 'access mode ReadWriteMany is refused, since two nodes that write one image destroy it: ask for ReadWriteOnce, or use a class with volumeType: directory';
  }
  if (block && volumeClass.volumePlugin === 'flex') {
    return 'volumeMode Block is not possible through FlexVolume: use a class with volumePlugin: csi';
  }
  if (block && volumeClass.allocation === 'full') {
    return 'volumeMode Block cannot have allocation: full, since space cannot be reserved safely while it grows: use a sparse class';
  }
  if (content.from === 'clone' && content.location.volumeType === 'directory')
    return 'dataSource is a directory volume, and only image volumes can be cloned';
  return undefined;
}
