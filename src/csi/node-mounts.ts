import { lstatSync, rmdirSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import * as z from 'zod';
import { accessFor, publish } from '../agent/calls/publish.ts';
import { lockModeFor, mountedKind, parseFsGroup, type PublishRequest } from '../agent/calls/request.ts';
import { resolveTarget } from '../agent/calls/target.ts';
import { unpublish } from '../agent/calls/unpublish.ts';
import { openSecret } from '../agent/calls/unseal.ts';
import { mountsOf } from '../agent/devices/attachments.ts';
import { examine } from '../agent/health/condition.ts';
import type { AgentNode } from '../agent/node.ts';
import { Problem } from '../base/errors.ts';
import type { Progress } from '../base/time.ts';
import { withUndo } from '../base/undo.ts';
import { mountAt, readMountTable } from '../linux/mount-table.ts';
import { formatLocation, parseLocation, withImpliedType } from '../volume/settings/location.ts';
import * as field from './fields.ts';
import { isInline, publishInline } from './inline.ts';
import type { Stages } from './stages.ts';
import { parseVolumeId, requireVolumeId } from './volume-id.ts';

const volumeFields = {
  volumeCapability: field.capability,
  secrets: field.secrets,
  volumeContext: field.stringMap,
};
export const unstageRequest = z.object({ volumeId: field.identifier, stagingTargetPath: field.path });
export const stageRequest = unstageRequest.extend(volumeFields);
export const unpublishRequest = z.object({ volumeId: field.identifier, targetPath: field.path });
export const publishRequest = unpublishRequest.extend({
  ...volumeFields,
  stagingTargetPath: z.string(),
  readonly: z.boolean(),
});

type StageRequest = z.infer<typeof stageRequest>;

export interface NodeCall {
  node: AgentNode;
  stages: Stages;
  progress: Progress;
}

const DEVICE_FILE = 'device';

/**
 * Mounts an image at the staging path. Of a directory it only tries the login: the kubelet will not
 * unstage while another mount shows the same folder, and each pod's fsGroup needs a mount of its own.
 */
export async function stageVolume(
  { node, stages, progress }: NodeCall,
  request: StageRequest,
): Promise<void> {
  const { volumeId, volumeCapability, secrets } = request;
  const stagingPath = resolveTarget(request.stagingTargetPath);
  const volume = readVolume(request);
  const shape = JSON.stringify([
    volume.kind === 'block',
    volume.readOnly,
    volume.fsType,
    volume.location.options.text,
  ]);
  const earlier = stages.get(stagingPath);
  if (earlier && (earlier.volumeId !== volumeId || earlier.shape !== shape)) {
    throw new Problem(
      'exists',
      `${stagingPath} has another volume staged, or this one with another capability: unstage it first`,
    );
  }
  const isImage = volume.location.volumeType === 'image';
  const mountPath = volumeCapability.block ? join(stagingPath, DEVICE_FILE) : stagingPath;
  await withUndo(async (onFailure) => {
    if (!earlier) onFailure(() => stages.delete(stagingPath));
    stages.save({
      stagingPath,
      volumeId,
      shape,
      mountPath: isImage ? mountPath : undefined,
      secret: secrets,
      targets: earlier?.targets ?? [],
    });
    // Whether pods will only read is not said until they are published, and a reader is the lesser claim.
    const readOnly = volume.readOnly || volume.location.readOnlyMany !== 'never';
    // The kubelet stages again for further pods, and the first may have needed the image in the other mode.
    if (earlier?.targets.some((target) => mountAt(readMountTable(), target))) return;
    if (isImage) await publish(node, { ...volume, target: mountPath, readOnly }, progress);
    else
      await node.pool.use(
        accessFor({ ...volume, secret: openSecret(node, volume) }),
        () => Promise.resolve(),
        { create: !volume.readOnly },
      );
  });
}

export async function unstageVolume(
  { node, stages, progress }: NodeCall,
  request: z.infer<typeof unstageRequest>,
): Promise<void> {
  const stagingPath = resolveTarget(request.stagingTargetPath);
  const stage = stages.get(stagingPath);
  if (stage && stage.volumeId !== request.volumeId) return;
  if (stage?.mountPath) await unpublish(node, stage.mountPath, progress);
  if (stage?.mountPath && stage.mountPath !== stagingPath) removeTarget(stage.mountPath);
  stages.delete(stagingPath);
}

export async function publishVolume(call: NodeCall, request: z.infer<typeof publishRequest>): Promise<void> {
  const { node, stages, progress } = call;
  const { volumeCapability } = request;
  if (!request.stagingTargetPath && isInline(request.volumeId)) return publishInline(call, request);
  if (!request.stagingTargetPath)
    throw new Problem('busy', 'staging_target_path is required: stage the volume first');
  const stagingPath = resolveTarget(request.stagingTargetPath);
  const volume = readVolume(request);
  const stage = stages.get(stagingPath);
  if (stage?.volumeId !== request.volumeId)
    throw new Problem('busy', `the volume is not staged at ${stagingPath}: stage it first`);

  const target = resolveTarget(request.targetPath);
  const table = readMountTable();
  const others = stage.targets.filter((other) => other !== target && mountAt(table, other));
  if (others.length > 0 && field.accessModeOf(volumeCapability) === 'ReadWriteOncePod') {
    throw new Problem('busy', `the volume is for one pod only, and is in use at ${others[0]}`);
  }
  const wanted: PublishRequest = {
    ...volume,
    target,
    secret: request.secrets ?? stage.secret,
    readOnly: volume.readOnly || request.readonly,
    fsGroup: parseFsGroup(volumeCapability.mount?.volumeMountGroup),
  };
  stages.save({ ...stage, secret: wanted.secret, targets: [...others, target] });
  if (stage.mountPath) await dropUnfitStage(call, stage.mountPath, wanted);
  await publish(node, wanted, progress);
}

export async function unpublishVolume(
  { node, stages, progress }: NodeCall,
  { volumeId, targetPath }: z.infer<typeof unpublishRequest>,
): Promise<void> {
  await unpublish(node, targetPath, progress);
  removeTarget(resolveTarget(targetPath));
  if (isInline(volumeId)) stages.delete(resolveTarget(targetPath));
}

/**
 * The kubelet keeps a volume staged from one pod to the next. If only that mount is left, and it is
 * fenced, failed or of the wrong kind, it goes, so that the pod can take the image afresh.
 */
async function dropUnfitStage(
  { node, progress }: NodeCall,
  mountPath: string,
  wanted: PublishRequest,
): Promise<void> {
  const table = readMountTable();
  const mount = mountAt(table, mountPath);
  const attachment = mount && node.attachments.behind(mount);
  if (!attachment || mountsOf(attachment, table).length > 1) return;
  const isFit =
    attachment.mode === lockModeFor(wanted) &&
    ['healthy', 'away'].includes((await examine(node, attachment, mount)).state);
  if (!isFit) await unpublish(node, mountPath, progress);
}

function readVolume({
  volumeId,
  volumeContext,
  volumeCapability,
  secrets,
}: Omit<StageRequest, 'stagingTargetPath'>): Omit<PublishRequest, 'target'> {
  const hasSource = Object.keys(volumeContext).some((key) => key.toLowerCase() === 'source');
  const fields = hasSource
    ? withImpliedType(volumeContext)
    : formatLocation(requireVolumeId(volumeId).location);
  const location = parseLocation(fields, volumeCapability.mount?.mountFlags);
  const accessMode = field.accessModeOf(volumeCapability);
  const block = Boolean(volumeCapability.block);
  if (location.volumeType === 'image' ? accessMode === 'ReadWriteMany' : block) {
    const fault = block
      ? 'a directory volume is no block device'
      : 'an image cannot have writers on several nodes: use volumeType: directory';
    throw new Problem('unsupported', fault);
  }
  // The kubelet passes only a PV's first access mode, so with `whenReadOnly` this one says nothing.
  const isReader = accessMode === 'ReadOnlyMany' && location.readOnlyMany !== 'whenReadOnly';
  return {
    volumeName: parseVolumeId(volumeId)?.pvName ?? volumeId,
    location: isReader ? { ...location, readOnlyMany: 'always' } : location,
    secret: secrets,
    readOnly: isReader,
    kind: block ? 'block' : mountedKind(location),
    fsType: volumeCapability.mount?.fsType || undefined,
  };
}

/** Removes only what a publish makes: an empty folder or an empty file. */
function removeTarget(path: string): void {
  const stats = lstatSync(path, { throwIfNoEntry: false });
  if (stats?.isDirectory()) rmdirSync(path);
  else if (stats?.isFile() && stats.size === 0) rmSync(path);
}
