import type { V1PersistentVolume, V1PersistentVolumeClaim } from '@kubernetes/client-node';
import { Problem } from '../base/errors.ts';
import { LOOPNAS } from '../base/names.ts';
import { formatQuantity } from '../base/quantity.ts';
import { paths } from '../kube/paths.ts';
import { imageSize } from '../volume/size.ts';
import type { Context } from './context.ts';
import { bytesOf } from './decide.ts';
import { readVolume } from './persistent-volume.ts';

/**
 * Accepts a CSI claim's new size. Only the node that holds an image may change it, so the kubelet
 * then has the agent do the growing. For a FlexVolume, Kubernetes takes this step itself.
 */
export async function resize(
  { client }: Context,
  { metadata, spec }: V1PersistentVolumeClaim,
): Promise<void> {
  const pvPath = paths.volume(spec?.volumeName);
  const pv = await client.get<V1PersistentVolume>(pvPath);
  if (pv?.spec?.csi?.driver !== LOOPNAS || pv.spec.claimRef?.uid !== metadata?.uid) return;
  const location = readVolume(pv)?.location;
  const isDirectory = location?.volumeType === 'directory';
  if (!isDirectory && location?.readOnlyMany === 'always') {
    throw new Problem(
      'invalid',
      'a claim that is only ReadOnlyMany is never mounted for writing, so it cannot grow: clone it to the larger size',
    );
  }
  const requestedBytes = bytesOf(spec?.resources?.requests?.storage);
  const sizeBytes = Math.max(
    bytesOf(pv.spec.capacity?.storage),
    isDirectory ? requestedBytes : imageSize(requestedBytes, undefined),
  );
  const capacity = { storage: formatQuantity(sizeBytes) };

  const pending = {
    type: 'FileSystemResizePending',
    status: 'True',
    lastTransitionTime: new Date().toISOString(),
    message: 'The volume grows under its running pod, or when a pod next mounts it.',
  };
  // The condition comes first: once the PV is larger the kubelet may finish, and clear it, at any time.
  const isAccepted = bytesOf(pv.spec.capacity?.storage) >= sizeBytes;
  const statusPath = `${paths.claim(metadata?.namespace, metadata?.name)}/status`;
  if (!isDirectory && !isAccepted)
    await client.request('PATCH', statusPath, { status: { conditions: [pending] } });
  if (!isAccepted)
    await client.request('PATCH', pvPath, { metadata: { uid: pv.metadata?.uid }, spec: { capacity } });
  if (isDirectory) await client.request('PATCH', statusPath, { status: { capacity } });
}
