import { isProblem, Problem } from '../base/errors.ts';
import { formatBytes, formatQuantity } from '../base/quantity.ts';
import type { Progress } from '../base/time.ts';
import type { ShareAccess } from '../share/access.ts';
import { checkFilesystemOptions } from '../share/options.ts';
import type { MountedShare, SharePool } from '../share/pool.ts';
import { createImageVolume, findOwnVolume } from './kinds/image/create.ts';
import { createDirectoryVolume } from './kinds/directory/create.ts';
import type { Requester } from './fencing/lock.ts';
import { withCopyOf, withFilesystem } from './kinds/image/file.ts';
import type { VolumeLocation } from './settings/location.ts';
import type { VolumeClass, VolumeNames } from './settings/parameters.ts';
import { FORMAT_VERSION, isBlock, requireRecord, type VolumeRecord } from './format/record.ts';
import { imageSize } from './format/size.ts';

/** A request for a volume, from a claim or a CSI call. */
export interface VolumeRequest extends VolumeNames {
  volumeClass: VolumeClass;
  storageClass?: string;
  sizeBytes: number;
  accessModes: string[];
  block: boolean;
  allowedTopologies?: VolumeRecord['allowedTopologies'];
}

export interface CloneSource {
  pvName: string;
  location: Pick<VolumeLocation, 'subDir' | 'volumeType'>;
  access: ShareAccess;
}

/** Checks a request and says what volume would serve it. Touches nothing. */
export function planVolume(request: VolumeRequest, cloneSource?: CloneSource): VolumeRecord {
  const { volumeClass, block, accessModes } = request;
  const { volumeType, subDir, options, onDelete } = volumeClass.location;
  const fault = findFault(request, cloneSource);
  if (fault) throw new Problem('invalid', fault);
  const fsType = volumeType === 'image' && !block ? volumeClass.fsType : undefined;
  return {
    formatVersion: FORMAT_VERSION,
    pvName: request.pvName,
    claim: request.claim,
    volumeType,
    subDir,
    sizeBytes:
      volumeType === 'image'
        ? imageSize(request.sizeBytes, fsType)
        : Math.min(request.sizeBytes, Number.MAX_SAFE_INTEGER),
    fsType,
    allocation: volumeClass.allocation,
    createdAt: new Date().toISOString(),
    clonedFrom: cloneSource?.pvName,
    storageClass: request.storageClass,
    accessModes,
    volumePlugin: volumeClass.volumePlugin,
    mountOptions: options.text,
    onDelete,
    secret: volumeClass.nodeSecret,
    allowedTopologies: request.allowedTopologies,
  };
}

export interface Provisioning {
  plan: VolumeRecord;
  options: VolumeLocation['options'];
  cloneSource?: CloneSource;
  requester: Requester;
  progress: Progress;
}

/** Makes the planned volume, or finds the one that an earlier attempt made. */
export async function provisionVolume(
  pool: SharePool,
  mounted: MountedShare,
  job: Provisioning,
): Promise<VolumeRecord> {
  const { plan, cloneSource, progress } = job;
  if (plan.volumeType === 'directory') return createDirectoryVolume(mounted.share, plan);
  const existing = await findOwnVolume(mounted.share, plan);
  if (existing) return existing;
  if (cloneSource)
    return pool.use(cloneSource.access, (from) => clone(from, cloneSource.location.subDir, mounted, job));
  const fill = isBlock(plan)
    ? () => Promise.resolve()
    : withFilesystem(plan.fsType === 'xfs' ? 'xfs' : 'ext4', job.options.root, progress);
  return createImageVolume(mounted, plan, fill, progress);
}

/** A warning for a sparse volume that the share could not hold if it were filled now. */
export function overcommitWarning({ share, space }: MountedShare, record: VolumeRecord): string | undefined {
  if (record.volumeType !== 'image' || record.allocation !== 'sparse' || record.sizeBytes <= space.freeBytes)
    return undefined;
  return `the volume is ${formatBytes(record.sizeBytes)}, but ${share.describe()} has only ${formatBytes(space.freeBytes)} free: writes will fail if the share fills up`;
}

async function clone(
  from: MountedShare,
  folder: string,
  to: MountedShare,
  { plan, options, requester, progress }: Provisioning,
): Promise<VolumeRecord> {
  const original = await requireRecord(from.share, folder);
  if (isBlock(original) !== isBlock(plan)) {
    throw new Problem(
      'invalid',
      `the source has volumeMode ${isBlock(original) ? 'Block' : 'Filesystem'}: give the clone the same`,
    );
  }
  if (plan.sizeBytes < original.sizeBytes) {
    throw new Problem(
      'range',
      `a clone cannot be smaller than its source: ask for at least ${formatQuantity(original.sizeBytes)}`,
    );
  }
  checkFilesystemOptions(options, original.fsType === 'xfs' ? 'xfs' : 'ext4');
  const record = { ...plan, fsType: original.fsType };
  try {
    return await withCopyOf({ mounted: from, folder }, requester, progress, (fill) =>
      createImageVolume(to, record, fill, progress),
    );
  } catch (error) {
    if (!isProblem(error, 'busy')) throw error;
    throw new Problem(
      'busy',
      `the clone waits, since a source that is mounted for writing would be copied torn. ${error.message}`,
    );
  }
}

function findFault(
  { volumeClass, block, accessModes }: VolumeRequest,
  cloneSource?: CloneSource,
): string | undefined {
  if (volumeClass.location.volumeType === 'directory') {
    if (block) return 'volumeMode Block needs an image: use a class with volumeType: image';
    if (cloneSource)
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
  if (cloneSource?.location.volumeType === 'directory')
    return 'dataSource is a directory volume, and only image volumes can be cloned';
  return undefined;
}
