import { Problem } from '../../base/errors.ts';
import { LOOPNAS } from '../../base/names.ts';
import type { Reference } from '../../base/reference.ts';
import { requireSnapshotId } from '../../csi/snapshot-id.ts';
import type { KubeClient } from '../../kube/client.ts';
import type { VolumeSnapshotContent } from '../../kube/snapshot-objects.ts';
import type { Content } from '../../volume/content/content.ts';
import { accessToSnapshot } from './access.ts';
import { ALLOW_MODE_CHANGE } from './api.ts';

export async function fromVolumeSnapshot(client: KubeClient, reference: Reference): Promise<Content> {
  const { content, handle } = await contentOfSnapshot(client, reference);
  const named = requireSnapshotId(handle);
  return {
    from: 'snapshot',
    place: named.place,
    access: await accessToSnapshot(client, content, named),
    allowsModeChange: content.metadata?.annotations?.[ALLOW_MODE_CHANGE] === 'true',
  };
}

/** A VolumeSnapshot is its namespace's if a content, which only an admin can write, names that very object. */
export async function contentOfSnapshot(
  client: KubeClient,
  { namespace, name }: Reference,
): Promise<{ content: VolumeSnapshotContent; handle: string }> {
  const snapshot = await client.volumeSnapshot({ namespace, name });
  if (!snapshot)
    throw new Problem(
      'missing',
      `dataSource names the VolumeSnapshot "${name}", which does not exist in this namespace`,
    );
  const contentName = snapshot.status?.readyToUse && snapshot.status.boundVolumeSnapshotContentName;
  const content = contentName ? await client.snapshotContent(contentName) : undefined;
  if (!content?.status?.readyToUse || !content.status.snapshotHandle)
    throw new Problem(
      'busy',
      `the claim waits for its dataSource, the VolumeSnapshot "${name}", to be ready`,
    );
  const { driver, volumeSnapshotRef: ref } = content.spec;
  if (ref.uid !== snapshot.metadata?.uid || ref.namespace !== namespace || ref.name !== name)
    throw new Problem('denied', `the content of the VolumeSnapshot "${name}" is bound to another one`);
  if (driver !== LOOPNAS)
    throw new Problem(
      'invalid',
      `the VolumeSnapshot "${name}" is one of ${driver}: use a class of that driver`,
    );
  return { content, handle: content.status.snapshotHandle };
}
