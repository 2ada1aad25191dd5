import type { V1PersistentVolumeClaim } from '@kubernetes/client-node';
import { isProblem, messageOf } from '../base/errors.ts';
import { log } from '../base/log.ts';
import { hasStatus } from '../kube/client.ts';
import type { Subject } from '../kube/events.ts';
import { addFinalizer, removeFinalizer } from '../kube/finalizers.ts';
import { describeDropped } from '../share/options.ts';
import type { Passphrases } from '../volume/encryption/passphrases.ts';
import { overcommitWarning, planVolume, provisionVolume } from '../volume/provision.ts';
import { retireVolume } from '../volume/retire.ts';
import { findContent } from './claim-content.ts';
import { parseClaim, readClass } from './claim-request.ts';
import { protectSource, releaseSource } from './clone-source.ts';
import type { Context } from './context.ts';
import { CLAIM_FINALIZER, pvNameFor } from './decide.ts';
import { buildVolume } from './persistent-volume.ts';
import { accessWithSecret, passphrasesIn } from './secrets.ts';

export const SELECTED_NODE = 'volume.kubernetes.io/selected-node';

/** Makes a claim's volume on the share, then its PV. */
export async function provision(context: Context, claim: V1PersistentVolumeClaim): Promise<void> {
  const { client, events, pool, owners, requester, progress } = context;
  const { metadata = {} } = claim;
  const subject: Subject = { kind: 'PersistentVolumeClaim', metadata };
  if (await client.volume(pvNameFor(claim))) return;
  const storageClass = await readClass(client, claim);
  await protectSource(context, claim);
  if (storageClass.volumeBindingMode === 'WaitForFirstConsumer' && !metadata.annotations?.[SELECTED_NODE])
    return;

  const request = await parseClaim(client, claim, storageClass);
  const { location, controllerSecret, nodeSecret, volumePlugin, onExisting } = request.volumeClass;
  const content = await findContent(context, claim);
  const plan = planVolume(request, content);
  const nodeAccess = await accessWithSecret(client, location, nodeSecret, {
    forFlex: volumePlugin === 'flex',
  });
  const access =
    controllerSecret === nodeSecret ? nodeAccess : await accessWithSecret(client, location, controllerSecret);
  const readPassphrases = (): Promise<Passphrases> => passphrasesIn(client, nodeSecret);
  if (plan.encryption) await readPassphrases();

  progress.report('mounting the share');
  const { record, where, warning } = await pool.use(
    access,
    async (mounted) => {
      const where = mounted.share.describe(location.subDir);
      const isFirstAttempt = !metadata.finalizers?.includes(CLAIM_FINALIZER);
      if (isFirstAttempt) {
        await addFinalizer(client, 'claim', metadata, CLAIM_FINALIZER);
        void events.record(subject, 'Normal', 'Provisioning', `making ${where}`);
      }
      const record = await provisionVolume(owners, {
        pool,
        mounted,
        plan,
        options: location.options,
        content,
        onExisting,
        isFirstAttempt,
        readPassphrases,
        requester,
        progress,
      });
      return { record, where, warning: overcommitWarning(mounted, record) };
    },
    { create: true },
  );

  const reclaimPolicy = storageClass.reclaimPolicy ?? 'Delete';
  const pv = buildVolume({ record, location, reclaimPolicy, claimUid: metadata.uid, controllerSecret });
  if (warning) await events.record(subject, 'Warning', 'Overcommitted', warning);
  try {
    await client.createVolume(pv);
  } catch (error) {
    if (!hasStatus(error, 409)) throw error;
  }
  const dropped = describeDropped(location.options);
  if (dropped) void events.record(subject, 'Normal', 'MountOptionsDropped', dropped);
  const done = record.formerPvNames
    ? `took back the image in ${where} as ${record.pvName}`
    : `made ${record.pvName} at ${where}`;
  void events.record(subject, 'Normal', 'ProvisioningSucceeded', done);
}

/** Lets go of a claim that is bound or being deleted, and removes a volume that never got its PV. */
export async function settle(context: Context, claim: V1PersistentVolumeClaim): Promise<void> {
  const { client } = context;
  const { metadata = {}, spec } = claim;
  const pvName = pvNameFor(claim);
  const hasVolume = spec?.volumeName === pvName || (await client.volume(pvName));
  if (!hasVolume) await discard(context, claim);
  await releaseSource(context, claim);
  await removeFinalizer(client, 'claim', metadata, CLAIM_FINALIZER);
}

async function discard(
  { client, pool, owners, requester, progress }: Context,
  claim: V1PersistentVolumeClaim,
): Promise<void> {
  try {
    // Our copy may be from before the claim was bound, and then the volume may hold data.
    const current = await client.claim(claim.metadata ?? {});
    if (current?.metadata?.uid !== claim.metadata?.uid || current?.spec?.volumeName === pvNameFor(claim))
      return;
    const { pvName, volumeClass } = await parseClaim(client, claim, await readClass(client, claim));
    const access = await accessWithSecret(client, volumeClass.location, volumeClass.controllerSecret);
    await pool.use(access, (mounted) =>
      retireVolume({
        ...volumeClass.location,
        pvName,
        removal: 'discard',
        mounted,
        owners,
        requester,
        progress,
      }),
    );
  } catch (error) {
    // With its class or Secret gone the claim would stay for ever, to guard a volume with no data of its own.
    if (!isProblem(error, 'invalid', 'missing', 'denied', 'damaged', 'unsupported')) throw error;
    log.warn(`could not look for the remains of ${pvNameFor(claim)}: ${messageOf(error)}`);
  }
}
