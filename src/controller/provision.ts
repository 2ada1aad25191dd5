import type { V1PersistentVolumeClaim } from '@kubernetes/client-node';
import { isProblem, messageOf } from '../base/errors.ts';
import { log } from '../base/log.ts';
import { ownNamespace } from '../base/names.ts';
import { hasStatus } from '../kube/errors.ts';
import type { Subject } from '../kube/events.ts';
import { addFinalizer, removeFinalizer } from '../kube/finalizers.ts';
import type { ShareAccess } from '../share/access.ts';
import { describeDropped } from '../share/options.ts';
import { joinPath } from '../share/path.ts';
import { formatSource } from '../share/source.ts';
import type { Passphrases } from '../volume/encryption/passphrases.ts';
import { describeOrigin } from '../volume/format/identity.ts';
import type { VolumeRecord } from '../volume/format/record.ts';
import { planVolume, withOrigin } from '../volume/plan.ts';
import { findNewestBackup } from './backups/from-backup.ts';
import { refOf } from './bound-volume.ts';
import { findContent, sourceOf } from './claim-content.ts';
import { claimPoliciesOf, FILLED_FROM, findAnnotationFault, FROM_BACKUP, uidsOf } from './claim-policies.ts';
import { parseClaim } from './claim-request.ts';
import { readClass } from './classes.ts';
import { protectSource, releaseSource } from './clone-source.ts';
import type { Context } from './context.ts';
import { endCopy } from './copies/copy.ts';
import { CLAIM_FINALIZER, cloneSourceOf, fillingOf, pvNameFor } from './decide.ts';
import { recall } from './movers/errand.ts';
import { buildVolume } from './persistent-volume.ts';
import { accessWithSecret, passphrasesIn } from './secrets.ts';

export const SELECTED_NODE = 'volume.kubernetes.io/selected-node';

/** Makes a claim's volume on the share, then its PV. */
export async function provision(context: Context, claim: V1PersistentVolumeClaim): Promise<void> {
  const { client, events, volumes, progress } = context;
  const { metadata = {} } = claim;
  const subject: Subject = { kind: 'PersistentVolumeClaim', metadata };
  if (await client.volume(pvNameFor(claim))) return;
  const storageClass = await readClass(client, claim);
  await protectSource(context, claim);
  if (storageClass.volumeBindingMode === 'WaitForFirstConsumer' && !metadata.annotations?.[SELECTED_NODE])
    return;

  const fault = findAnnotationFault(metadata);
  if (fault) throw fault;
  const request = await parseClaim(client, claim, storageClass);
  const { volumeClass } = request;
  const { controllerSecret, nodeSecret, encryptionSecret, onExisting } = volumeClass;
  const reclaimPolicy = storageClass.reclaimPolicy ?? 'Delete';
  const source = sourceOf(claim);
  const policies = { ...claimPoliciesOf(metadata), reclaimPolicy };
  const plan = planVolume({ ...request, source, policies, uids: await uidsOf(client, metadata) });
  const reuses = onExisting !== 'refuse';
  const isFirstAttempt = !metadata.finalizers?.includes(CLAIM_FINALIZER);
  // A faulty source should change nothing. But a volume that exists already needs none, and its source may be gone.
  const content =
    isFirstAttempt && !reuses ? await findContent(context, { claim, volumeClass, plan }) : undefined;
  if (content) withOrigin(plan, content);

  const named = volumeClass.location;
  const nodeAccess = await accessWithSecret(client, named, nodeSecret);
  const readPassphrases = (): Promise<Passphrases> => passphrasesIn(client, encryptionSecret ?? nodeSecret);
  if (plan.encryption) await readPassphrases();
  const access =
    controllerSecret === nodeSecret ? nodeAccess : await accessWithSecret(client, named, controllerSecret);
  progress.report('mounting the share');
  const { home, ...place } = await volumes.locate(access, named);
  const location = { ...named, source: place.source };
  const readAccess = (): Promise<ShareAccess> => accessWithSecret(client, location, controllerSecret);
  const where = (subDir: string): string => joinPath(formatSource(location.source), subDir);
  const record = await volumes.create({
    ...{ source, reuses, readAccess, readPassphrases, progress },
    plan: { ...plan, home, sealedIn: ownNamespace() },
    access: place.access,
    options: location.options,
    findContent: async () => content ?? findContent(context, { claim, volumeClass, plan }),
    findBackup: onExisting === 'restore' ? () => findNewestBackup(context, claim, volumeClass) : undefined,
    notify: (reason, message) => void events.record(subject, 'Normal', reason, message),
    async beforeWriting() {
      if (!isFirstAttempt) return;
      await addFinalizer(client, 'claim', metadata, CLAIM_FINALIZER);
      const from = source ? ` from the ${source.text}` : '';
      void events.record(subject, 'Normal', 'Provisioning', `making ${where(location.subDir)}${from}`);
    },
    async handOut({ record, warning, releasedPvs }) {
      if (warning) await events.record(subject, 'Warning', 'Overcommitted', warning);
      for (const pvName of releasedPvs) await deleteReleased(context, pvName, subject);
      const pv = buildVolume({
        record: { ...record, sealedIn: ownNamespace() },
        location: { ...location, subDir: record.subDir },
        reclaimPolicy,
        claimUid: metadata.uid,
        controllerSecret,
      });
      await client.createVolume(pv).catch((error: unknown) => {
        if (!hasStatus(error, 409)) throw error;
      });
    },
  });

  const dropped = describeDropped(location.options);
  if (dropped) void events.record(subject, 'Normal', 'MountOptionsDropped', dropped);
  const unused = !source && fillingOf(claim)?.key;
  if (unused)
    void events.record(
      subject,
      'Warning',
      unused === FROM_BACKUP ? 'BackupNotUsed' : 'SnapshotNotUsed',
      whyUnused(unused),
    );
  void events.record(
    subject,
    'Normal',
    'ProvisioningSucceeded',
    describeResult(record, where(record.subDir)),
  );
}

function whyUnused(key: string): string {
  return `the annotation ${FILLED_FROM} shows that this claim is a copy of a bound one, as a backup tool makes, so ${key} was not used. To use it, make the claim again without ${FILLED_FROM}`;
}

function describeResult(record: VolumeRecord, where: string): string {
  const earlier = record.formerPvNames?.at(-1);
  if (earlier) return `took back the image in ${where} as ${record.pvName}, with all that ${earlier} held`;
  return `made ${record.pvName} at ${where}${record.volumeType === 'image' || record.fromBackup || record.clonedFrom ? `, ${describeOrigin(record)}` : ''}`;
}

/** The PV of an earlier claim names a folder that now holds this claim's volume, so nobody must bind it again. */
async function deleteReleased({ client, events }: Context, pvName: string, subject: Subject): Promise<void> {
  const { metadata, spec, status } = (await client.volume(pvName)) ?? {};
  if (!metadata || metadata.deletionTimestamp || status?.phase !== 'Released' || !spec?.claimRef?.uid) return;
  await client.deleteVolume(pvName, { uid: metadata.uid, resourceVersion: metadata.resourceVersion });
  const message = `deleted the Released PV ${pvName}, and none of its data, since its folder is this claim's now`;
  void events.record(subject, 'Normal', 'ReleasedVolumeReplaced', message);
}

/** Lets go of a claim that is bound or being deleted, and removes a volume that never got its PV. */
export async function settle(context: Context, claim: V1PersistentVolumeClaim): Promise<void> {
  const { client } = context;
  const { metadata = {}, spec } = claim;
  const pvName = pvNameFor(claim);
  const hasVolume = spec?.volumeName === pvName || (await client.volume(pvName));
  if (cloneSourceOf(claim)) await endCopy(context, metadata.namespace, metadata.uid ?? '');
  if (!hasVolume) {
    await recall(context, 'restore', metadata.uid ?? '');
    await discard(context, claim);
  }
  await releaseSource(context, claim);
  await removeFinalizer(client, 'claim', metadata, CLAIM_FINALIZER);
}

async function discard(
  { client, volumes, progress }: Context,
  claim: V1PersistentVolumeClaim,
): Promise<void> {
  try {
    // Our copy may be from before the claim was bound, and then the volume may hold data.
    const current = await client.claim(claim.metadata ?? {});
    if (current?.metadata?.uid !== claim.metadata?.uid || current?.spec?.volumeName === pvNameFor(claim))
      return;
    const { pvName, volumeClass } = await parseClaim(client, claim, await readClass(client, claim));
    const { location, controllerSecret: secret } = volumeClass;
    const volume = await refOf(client, { pvName, location: { ...location, readOnlyMany: 'never' }, secret });
    await volumes.retire(volume, { removal: 'discard' }, progress);
  } catch (error) {
    // If its class or Secret has gone, waiting would keep the claim for ever. What may be left holds no data of its own.
    if (!isProblem(error, 'invalid', 'missing', 'denied', 'damaged', 'unsupported')) throw error;
    log.warn(`could not look for the remains of ${pvNameFor(claim)}: ${messageOf(error)}`);
  }
}
