// A volume that is written into a pod, and has no PV. The kubelet publishes it with no staging.
import * as z from 'zod';
import { publish } from '../agent/calls/publish.ts';
import { parseFsGroup } from '../agent/calls/request.ts';
import { resolveTarget } from '../agent/calls/target.ts';
import { Problem } from '../base/errors.ts';
import { parseLocation } from '../volume/settings/location.ts';
import { type NodeCall, publishRequest } from './node-mounts.ts';

/** The kubelet makes its id from a hash. */
export function isInline(volumeId: string): boolean {
  return /^csi-[\da-f]{64}$/.test(volumeId);
}

export async function publishInline(
  { node, stages, progress }: NodeCall,
  {
    volumeId,
    volumeContext,
    volumeCapability,
    targetPath,
    secrets,
    readonly,
  }: z.infer<typeof publishRequest>,
): Promise<void> {
  const keys = Object.keys(volumeContext).map((key) => key.trim().toLowerCase());
  if (keys.includes('secretname'))
    throw new Problem(
      'invalid',
      "volume option secretName cannot work, since the agent reads no Secret itself: name it in the volume's nodePublishSecretRef",
    );
  const location = parseLocation({
    ...(!keys.includes('volumetype') && { volumeType: 'directory' }),
    ...volumeContext,
  });
  if (location.volumeType === 'image')
    throw new Problem(
      'invalid',
      'volume option volumeType is "image", but an inline CSI volume can only be a directory: use a claim, or an ephemeral volume',
    );
  const target = resolveTarget(targetPath);
  const fsGroup = parseFsGroup(volumeCapability.mount?.volumeMountGroup);
  // It belongs to no claim, so no sealed Secret is its own.
  const request = { target, location, fsGroup, secret: secrets, readOnly: readonly, podNamespace: '' };
  await publish(node, { ...request, volumeName: volumeId, kind: 'directory' }, progress);
  stages.save({ stagingPath: target, volumeId, shape: 'inline', targets: [target] });
}
