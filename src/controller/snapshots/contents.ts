// Does for a VolumeSnapshotContent what the CSI snapshotter sidecar would.
import type { V1PersistentVolume } from '@kubernetes/client-node';
import { messageOf, Problem, unlessProblem } from '../../base/errors.ts';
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
  FAILED_FOR_GOOD,
  PLANNED_HANDLE,
  type ContentStepName,
} from './api.ts';

type Taken = Pick<SnapshotRecord, 'createdAt' | 'sizeBytes'>;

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
  const place = { ...snapshotSetOf(location.subDir, { pvName }), name };
  const handle = formatSnapshotId({ ...location, place });
  // The watch may not have brought our own last change yet.
  const { status } = (await client.snapshotContent(metadata?.name)) ?? content;
  if (status?.error?.message?.startsWith(FAILED_FOR_GOOD)) return;
  if (status?.snapshotHandle) {
    const found = await unlessProblem(['missing'], volumes.requireSnapshot(volume.access, place));
    return found
      ? markReady(client, content, handle, found.record)
      : giveUp(client, content, status.error?.message);
  }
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
  // Velero waits only minutes for the handle, and KubeVirt keeps its guest frozen until it sees the time.
  const onInstant = (planned: Taken): Promise<void> =>
    setStatus(client, content, { ...statusOf(handle, planned), readyToUse: false });
  const { record } = await volumes.snapshot(volume, { name, origin: 'api', onInstant }, progress);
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

function markReady(
  client: KubeClient,
  content: VolumeSnapshotContent,
  handle: string,
  taken: Taken,
): Promise<void> {
  return setStatus(client, content, { ...statusOf(handle, taken), readyToUse: true });
}

function statusOf(snapshotHandle: string, { createdAt, sizeBytes }: Taken): object {
  return { snapshotHandle, creationTime: Date.parse(createdAt) * 1e6, restoreSize: sizeBytes, error: null };
}

/** The application has gone on since it was told of the instant, so a new copy would not hold what it expects. */
function giveUp(
  client: KubeClient,
  content: VolumeSnapshotContent,
  cause = 'the controller was restarted',
): Promise<void> {
  const message = `${FAILED_FOR_GOOD}: make a new VolumeSnapshot. The cause: ${cause.replace(/\. Try again$/, '')}`;
  return setStatus(client, content, { readyToUse: false, error: { time: new Date(), message } });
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
