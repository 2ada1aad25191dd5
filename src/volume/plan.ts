import { Problem } from '../base/errors.ts';
import { formatBytes, formatQuantity } from '../base/quantity.ts';
import { HEADER_BYTES } from '../linux/cryptsetup.ts';
import type { MountedShare } from '../share/store.ts';
import type { Content } from './content/content.ts';
import { formatFields, type VolumeRecord } from './format/record.ts';
import { imageSize } from './format/size.ts';
import { kindOf } from './kinds/kind.ts';
import type { NamedSource } from './reuse/decide.ts';
import type { VolumeClass, VolumeNames } from './settings/parameters.ts';

/** A request for a volume, from a claim or a CSI call. */
export interface VolumeRequest extends VolumeNames {
  volumeClass: VolumeClass;
  storageClass?: string;
  sizeBytes: number;
  accessModes: string[];
  block: boolean;
  allowedTopologies?: VolumeRecord['allowedTopologies'];
  uids?: VolumeRecord['uids'];
  /** Those that do not come from the class. */
  policies?: VolumeRecord['policies'];
  /** What it is to start with. Nothing, if absent. */
  source?: NamedSource;
}

/** Checks a request and says what volume would serve it. Touches nothing. */
export function planVolume(request: VolumeRequest): VolumeRecord {
  const { volumeClass, block, accessModes } = request;
  const { volumeType, subDir, options, onDelete, encrypted } = volumeClass.location;
  const fault = findFault(request);
  if (fault) throw new Problem('invalid', fault);
  const fsType = volumeType === 'image' && !block ? volumeClass.fsType : undefined;
  return {
    ...formatFields(encrypted ? HEADER_BYTES : undefined),
    pvName: request.pvName,
    claim: request.claim,
    uids: request.uids,
    policies: { ...request.policies, class: volumeClass.policies },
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
    madeFrom: request.source?.text,
    storageClass: request.storageClass,
    accessModes,
    volumePlugin: volumeClass.volumePlugin,
    mountOptions: options.text,
    onDelete,
    secret: volumeClass.nodeSecret,
    encryptionSecret: volumeClass.encryptionSecret,
    allowedTopologies: request.allowedTopologies,
  };
}

/** The plan, with the very volume or snapshot that its source has turned out to be. */
export function withOrigin(plan: VolumeRecord, content: Content): VolumeRecord {
  if (content.from === 'snapshot')
    return { ...plan, clonedFrom: content.place.pvName, fromSnapshot: content.place.name };
  if (content.from === 'backup') return { ...requireFit(plan, content), fromBackup: content.text };
  if (content.from === 'files') {
    requireMode(plan, 'source', content.isBlock);
    return plan.movedAt ? plan : { ...plan, clonedFrom: content.pvName };
  }
  if (content.from !== 'clone') return plan;
  if (content.location.volumeType === 'image' && plan.volumeType === 'image')
    return { ...plan, clonedFrom: content.pvName };
  throw new Problem(
    'invalid',
    'with the CSI sidecars only image volumes can be cloned, and only into a class with volumeType: image',
  );
}

function requireMode(plan: VolumeRecord, noun: string, isBlock: boolean): void {
  if (isBlock !== (kindOf(plan) === 'block'))
    throw new Problem(
      'invalid',
      `the ${noun} has volumeMode ${isBlock ? 'Block' : 'Filesystem'}: give the claim the same`,
    );
}

function requireFit(
  plan: VolumeRecord,
  { kind, sizeBytes }: Extract<Content, { from: 'backup' }>,
): VolumeRecord {
  const isBlock = kind === 'block';
  requireMode(plan, 'backup', isBlock);
  if (!isBlock || plan.sizeBytes >= sizeBytes) return plan;
  throw new Problem(
    'range',
    `a raw block volume cannot be smaller than its backup: ask for at least ${formatQuantity(sizeBytes)}`,
  );
}

/** A warning for a sparse volume that the share could not hold if it were filled now. */
export function overcommitWarning({ share, space }: MountedShare, record: VolumeRecord): string | undefined {
  if (record.volumeType !== 'image' || record.allocation !== 'sparse' || record.sizeBytes <= space.freeBytes)
    return undefined;
  return `the volume is ${formatBytes(record.sizeBytes)}, but ${share.describe()} has only ${formatBytes(space.freeBytes)} free: writes will fail if the share fills up`;
}

function findFault({ volumeClass, block, accessModes, source }: VolumeRequest): string | undefined {
  if (volumeClass.location.volumeType === 'directory') {
    if (block) return 'volumeMode Block needs an image: use a class with volumeType: image';
    if (source?.kind === 'snapshot')
      return 'only an image volume can be made from a snapshot: use a class with volumeType: image';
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
  return undefined;
}
