// One backup of one claim, for a schedule or a command.
import { randomUUID } from 'node:crypto';
import type { V1PersistentVolume, V1PersistentVolumeClaim } from '@kubernetes/client-node';
import { Problem } from '../../base/errors.ts';
import { formatBytes } from '../../base/quantity.ts';
import { referenceTo } from '../../base/reference.ts';
import { isSameSeries } from '../../backup/catalogue.ts';
import type { Repository } from '../../backup/repository.ts';
import type { Saved } from '../../backup/save.ts';
import { shortId, type Labels } from '../../backup/tags.ts';
import type { Subject } from '../../kube/events.ts';
import { identityOf } from '../../volume/format/identity.ts';
import type { VolumeRecord } from '../../volume/format/record.ts';
import { policyAnnotationsIn } from '../../volume/settings/policies.ts';
import { refOf } from '../bound-volume.ts';
import { uidsOf } from '../claim-policies.ts';
import type { Context } from '../context.ts';
import { bytesOf, classNameOf } from '../decide.ts';
import { runErrand } from '../movers/errand.ts';
import { placeOfVolume } from '../movers/place.ts';
import { readVolume, type PvVolume } from '../persistent-volume.ts';
import { backupsIn } from './repositories.ts';

/** On a PV: the instant of its last good backup, and of the last that its schedule made. */
export const LAST_BACKUP = 'loopnas/last-backup';
export const LAST_SCHEDULED_BACKUP = 'loopnas/last-scheduled-backup';

export interface BackupJob {
  claim: V1PersistentVolumeClaim;
  pv: V1PersistentVolume;
  repository: Repository;
  origin: Labels['origin'];
}

export async function backUp(context: Context, job: BackupJob): Promise<Saved> {
  const { client, events, volumes } = context;
  const { claim, pv, repository, origin } = job;
  const volume = readVolume(pv);
  if (!volume) throw new Problem('invalid', 'the claim has no loopnas volume, so loopnas cannot back it up');
  const { location, pvName } = volume;
  const earlier =
    (await backupsIn(context, repository, { isForMover: true })) ?? (await initialise(context, job));

  context.progress.report('mounting the share');
  const ref = await refOf(client, volume);
  const record = await volumes.read(ref);
  const isImage = location.volumeType === 'image';
  const labels = await labelsOf(context, job, volume, record);
  const parentId = earlier.findLast((one) => isSameSeries(one, labels))?.id;
  const order = {
    task: 'backup',
    repository: repository.secret,
    place: await placeOfVolume(client, pv, location, record),
    pvName,
    labels,
    parentId,
  } as const;
  const errand = {
    ...{ key: claim.metadata?.uid ?? '', order, claim: claim.metadata },
    // A command's backup must have all that was written before the command.
    revision: origin === 'schedule' ? repository.id : randomUUID(),
    nodeName: isImage ? await volumes.findWriter(ref) : undefined,
  };
  return runErrand(context, errand, async (saved) => {
    const annotations = {
      [LAST_BACKUP]: saved.time,
      ...(origin === 'schedule' && { [LAST_SCHEDULED_BACKUP]: saved.time }),
    };
    await client.patchVolume(pv.metadata?.name, { metadata: { uid: pv.metadata?.uid, annotations } });
    await events.record(subjectOf(claim), 'Normal', 'BackupCreated', describeSaved(saved, repository));
    return saved;
  });
}

export function describeSaved(saved: Saved, { label }: Repository): string {
  return `made the backup ${shortId(saved)} in ${label}: it holds ${formatBytes(saved.bytes)}, and added ${formatBytes(saved.addedBytes)}`;
}

/** Two runs of `restic init` at once would spoil the repository, so it is one errand for all who find none. */
function initialise(context: Context, { claim, pv, repository }: BackupJob): Promise<never[]> {
  const errand = {
    key: repository.id,
    revision: randomUUID(),
    order: { task: 'init', repository: repository.secret },
  } as const;
  return runErrand(context, errand, async ({ isNew }) => {
    const last = pv.metadata?.annotations?.[LAST_BACKUP];
    const doubt = last
      ? `. The claim's backup of ${last} is not in it: if the Secret has not changed, check the server's disks`
      : '';
    if (isNew)
      await context.events.record(
        subjectOf(claim),
        last ? 'Warning' : 'Normal',
        'RepositoryCreated',
        `made the repository ${repository.label}${doubt}`,
      );
    return [];
  });
}

/** All but the volume's identity and origin is the cluster's word, and not the share's. */
async function labelsOf(
  { client }: Context,
  { claim, pv, origin }: BackupJob,
  { pvName, location }: PvVolume,
  record: VolumeRecord | undefined,
): Promise<Labels> {
  const uids = await uidsOf(client, claim.metadata);
  if (!uids) throw new Problem('missing', "the claim's namespace has gone");
  const isBlock = pv.spec?.volumeMode === 'Block';
  return {
    claim: referenceTo(claim.metadata),
    pv: pv.metadata?.name ?? pvName,
    volume: record ? identityOf(record) : pvName,
    folder: location.subDir,
    cluster: uids.cluster,
    namespace: uids.namespace,
    origin,
    kind: location.volumeType === 'directory' ? 'directory' : isBlock ? 'block' : 'filesystem',
    size: Math.min(
      Number.MAX_SAFE_INTEGER,
      Math.max(bytesOf(pv.spec?.capacity?.storage), record?.sizeBytes ?? 0),
    ),
    class: classNameOf(claim),
    modes: claim.spec?.accessModes ?? [],
    encrypted: location.encrypted || record?.encryption ? 'true' : undefined,
    madeFrom: record?.madeFrom,
    annotations: policyAnnotationsIn(claim.metadata?.annotations) ?? {},
  };
}

function subjectOf({ metadata }: V1PersistentVolumeClaim): Subject {
  return { kind: 'PersistentVolumeClaim', metadata };
}
