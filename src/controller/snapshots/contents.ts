// Does for a VolumeSnapshotContent what the CSI snapshotter sidecar would.
import type { V1PersistentVolume } from '@kubernetes/client-node';
import { messageOf, Problem } from '../../base/errors.ts';
import { LOOPNAS } from '../../base/names.ts';
import { quote } from '../../base/text.ts';
import { formatSnapshotId, parseSnapshotId, requireSnapshotId } from '../../csi/snapshot-id.ts';
import { folderSafeName } from '../../csi/volume-id.ts';
import type { KubeClient } from '../../kube/client.ts';
import { collections } from '../../kube/collections.ts';
import { listAll } from '../../kube/follow.ts';
import type { VolumeSnapshotContent } from '../../kube/snapshot-objects.ts';
import { directoryRefusal } from '../../volume/snapshots/create.ts';
import { snapshotSetOf, type SnapshotRecord } from '../../volume/snapshots/store.ts';
import { refOf } from '../bound-volume.ts';
import type { Context, Services } from '../context.ts';
import { readKeptLogin } from '../kept-secrets/store.ts';
import { wishOfContent } from '../kept-secrets/wish.ts';
import { perform, type Step } from '../perform.ts';
import { readVolume, type PvVolume } from '../persistent-volume.ts';
import type { Task } from '../work-queue.ts';
import { accessToSnapshot, annotatedSecret, readSnapshotClass } from './access.ts';
import {
  BEING_CREATED,
  CONTENT_FINALIZER,
  contentStep,
  DELETION_SECRET,
  PLANNED_HANDLE,
  type ContentStepName,
} from './api.ts';

const steps: Record<ContentStepName, Step<VolumeSnapshotContent>> = {
  createSnapshot: { perform: reporting(create), slow: 'CreatingSnapshot', failed: 'SnapshotCreationFailed' },
  findSnapshot: { perform: reporting(find), slow: 'Updating', failed: 'SnapshotContentCheckandUpdateFailed' },
  unmarkSnapshot: { perform: unmark, slow: 'Updating', failed: 'UpdateFailed' },
  deleteSnapshot: { perform: remove, slow: 'DeletingSnapshot', failed: 'SnapshotDeleteError' },
};

export function contentTask(services: Services, content: VolumeSnapshotContent): Task | undefined {
  const step = contentStep(content);
  if (!step) return undefined;
  const { metadata, spec } = content;
  const [source] = (spec.source.volumeHandle ?? spec.source.snapshotHandle ?? '').split('|');
  return {
    revision: step,
    volume: metadata?.name ?? '',
    group: `${step} ${source}`,
    run: (signal) =>
      perform(services, step, steps[step], content, { kind: 'VolumeSnapshotContent', metadata }, signal),
  };
}

async function create({ client, volumes, progress }: Context, content: VolumeSnapshotContent): Promise<void> {
  const { metadata, spec } = content;
  await readSnapshotClass(client, content);
  const { pvName, location, secret: ofVolume } = await findVolume(client, spec.source.volumeHandle ?? '');
  if (location.volumeType === 'directory') throw directoryRefusal(pvName);
  const secret = annotatedSecret(content) ?? ofVolume;
  const volume = await refOf(client, { pvName, location, secret });
  const name = folderSafeName(`snapshot-${spec.volumeSnapshotRef.uid ?? metadata?.uid}`);
  const handle = formatSnapshotId({
    ...location,
    place: { ...snapshotSetOf(location.subDir, { pvName }), name },
  });
  await annotate(client, content, {
    [BEING_CREATED]: 'yes',
    [PLANNED_HANDLE]: handle,
    // The snapshot may outlive the PV, and Velero carries these over to another content.
    ...(secret && {
      [`${DELETION_SECRET}-name`]: secret.name,
      [`${DELETION_SECRET}-namespace`]: secret.namespace,
    }),
  });
  progress.report('mounting the share');
  const { record } = await volumes.snapshot(volume, { name, origin: 'api' }, progress);
  await markReady(client, content, handle, record);
}

async function find({ client, volumes }: Context, content: VolumeSnapshotContent): Promise<void> {
  const handle = content.spec.source.snapshotHandle ?? '';
  const named = requireSnapshotId(handle);
  const access = await accessToSnapshot(client, content, named);
  const { record } = await volumes.requireSnapshot(access, named.place);
  await markReady(client, content, handle, record);
}

function unmark({ client }: Context, content: VolumeSnapshotContent): Promise<void> {
  return annotate(client, content, { [BEING_CREATED]: null });
}

async function remove({ client, volumes }: Context, seen: VolumeSnapshotContent): Promise<void> {
  // The watch may be behind someone's change of the policy to Retain.
  const content = await client.snapshotContent(seen.metadata?.name);
  if (!content || content.metadata?.uid !== seen.metadata?.uid || contentStep(content) !== 'deleteSnapshot')
    return;
  const { metadata = {}, spec, status } = content;
  // A copied annotation must not lead a pre-provisioned content to a snapshot that it does not name.
  const handle =
    spec.source.snapshotHandle ?? status?.snapshotHandle ?? metadata.annotations?.[PLANNED_HANDLE];
  const named = spec.deletionPolicy === 'Delete' ? parseSnapshotId(handle ?? '') : undefined;
  if (named) {
    const spareLogin = await readKeptLogin(client, wishOfContent(content));
    await volumes.removeSnapshot(await accessToSnapshot(client, content, named, spareLogin), named.place);
  }
  const finalizers = metadata.finalizers?.filter((name) => name !== CONTENT_FINALIZER);
  await client.patchSnapshotContent(metadata.name, {
    metadata: { resourceVersion: metadata.resourceVersion, finalizers },
  });
}

/** CloudNativePG takes `creationTime` to mean that the data is fixed, so it is set only together with `readyToUse`. */
async function markReady(
  client: KubeClient,
  content: VolumeSnapshotContent,
  snapshotHandle: string,
  { createdAt, sizeBytes }: SnapshotRecord,
): Promise<void> {
  const creationTime = Date.parse(createdAt) * 1e6;
  await setStatus(client, content, {
    snapshotHandle,
    readyToUse: true,
    creationTime,
    restoreSize: sizeBytes,
    error: null,
  });
}

/** The snapshot controller shows a content's error on its VolumeSnapshot, where the user looks. */
function reporting(step: Step<VolumeSnapshotContent>['perform']): Step<VolumeSnapshotContent>['perform'] {
  return async (context, content) => {
    try {
      await step(context, content);
    } catch (error) {
      const message = messageOf(error);
      if (!context.progress.signal.aborted && content.status?.error?.message !== message) {
        const status = { readyToUse: false, error: { time: new Date(), message } };
        await setStatus(context.client, content, status).catch(() => undefined);
      }
      throw error;
    }
  };
}

async function setStatus(
  client: KubeClient,
  { metadata }: VolumeSnapshotContent,
  status: object,
): Promise<void> {
  await client.patchSnapshotContentStatus(metadata?.name, {
    metadata: { uid: metadata?.uid },
    status,
  });
}

async function annotate(
  client: KubeClient,
  { metadata }: VolumeSnapshotContent,
  annotations: object,
): Promise<void> {
  await client.patchSnapshotContent(metadata?.name, {
    metadata: { uid: metadata?.uid, annotations },
  });
}

async function findVolume(client: KubeClient, volumeHandle: string): Promise<PvVolume> {
  let found: V1PersistentVolume | undefined;
  await listAll(client, collections.volumes, (pv) => {
    if (pv.spec?.csi?.driver === LOOPNAS && pv.spec.csi.volumeHandle === volumeHandle) found ??= pv;
  });
  const volume = found && readVolume(found);
  if (volume) return volume;
  throw new Problem(
    'missing',
    `no PV of loopnas has the volumeHandle ${quote(volumeHandle)}: use a VolumeSnapshotClass of the claim's own driver`,
  );
}
