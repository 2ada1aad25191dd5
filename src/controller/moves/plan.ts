// What a move would make. It changes nothing, so a command can refuse a faulty one at once.
import type { V1PersistentVolume, V1PersistentVolumeClaim, V1StorageClass } from '@kubernetes/client-node';
import { Problem } from '../../base/errors.ts';
import { formatQuantity } from '../../base/quantity.ts';
import { referenceTo } from '../../base/reference.ts';
import { hasStatus } from '../../kube/errors.ts';
import type { ShareAccess } from '../../share/access.ts';
import { pvNamesOf } from '../../volume/format/identity.ts';
import { passphraseSecretOf, type VolumeRecord } from '../../volume/format/record.ts';
import { planVolume } from '../../volume/plan.ts';
import type { VolumeClass } from '../../volume/settings/parameters.ts';
import { boundPvOf, refOf } from '../bound-volume.ts';
import { claimPoliciesOf, uidsOf } from '../claim-policies.ts';
import { parseClaim } from '../claim-request.ts';
import { readClass } from '../classes.ts';
import type { Context } from '../context.ts';
import { isForOnePod } from '../copies/reader.ts';
import { describePods, usersOf } from '../copies/users.ts';
import { bytesOf } from '../decide.ts';
import { controllerKindOf } from '../healing/pods.ts';
import { readVolume } from '../persistent-volume.ts';
import { accessWithSecret, passphrasesIn } from '../secrets.ts';
import type { Move } from './record.ts';

/** What Kubernetes notes on a claim about the binding that it has. */
const OF_BINDING = /^(pv|volume|volume\.beta)\.kubernetes\.io\//;

export interface Planned {
  claim: V1PersistentVolumeClaim;
  pv: V1PersistentVolume;
  storageClass: V1StorageClass;
  volumeClass: VolumeClass;
  plan: VolumeRecord;
  access: ShareAccess;
}

export async function planMove(context: Context, move: Move): Promise<Planned> {
  const { client, volumes } = context;
  const claim = await requireClaim(context, move);
  const pv = await boundPvOf(client, claim);
  if (!pv) throw new Problem('invalid', 'the claim is not bound, so it has nothing to move');
  const policies = claimPoliciesOf(claim.metadata);
  if (policies.temporaryFor === 'pod')
    throw new Problem(
      'invalid',
      "the claim is a pod's ephemeral volume, and goes with it: change the pod's template",
    );
  // No PV could suit both that claim and one that is made again from its manifest.
  if (move.accessMode && isForOnePod(claim))
    throw new Problem('invalid', 'a ReadWriteOncePod claim keeps its mode: leave out --access-mode');
  const volume = readVolume(pv);
  const moved = movedClaim(claim, move);
  // A loopnas volume may have grown past what its claim asks for.
  const leastBytes = volume && !move.size ? bytesOf(pv.spec?.capacity?.storage) : 0;
  const storage = formatQuantity(Math.max(leastBytes, bytesOf(moved.spec?.resources?.requests?.storage)));
  const wanted = {
    metadata: { ...moved.metadata, uid: move.attempt },
    spec: { ...moved.spec, selector: undefined, resources: { requests: { storage } } },
  };
  const storageClass = await readClass(client, wanted);
  const request = await parseClaim(client, wanted, storageClass);
  const { volumeClass } = request;
  const { location, nodeSecret, controllerSecret } = volumeClass;
  if (location.volumeType === 'image' && request.accessModes.includes('ReadWriteMany'))
    throw new Problem(
      'invalid',
      'the claim is ReadWriteMany, and only one node at a time can have an image: add --access-mode ReadWriteOnce, or use a class with volumeType: directory',
    );
  if (!location.subDir)
    throw new Problem(
      'invalid',
      `the class ${move.className} gives its claims the source itself: use one with a subDir`,
    );
  const reclaimPolicy = storageClass.reclaimPolicy ?? 'Delete';
  const plan = planVolume({
    ...request,
    policies: { ...policies, reclaimPolicy },
    uids: await uidsOf(client, claim.metadata),
  });
  await accessWithSecret(client, location, nodeSecret);
  if (plan.encryption) await passphrasesIn(client, passphraseSecretOf(plan));
  const access = await accessWithSecret(client, location, controllerSecret);
  const old = volume && (await volumes.read(await refOf(client, volume)));
  const now = new Date().toISOString();
  // It is the same volume as before, so its snapshots and backups are still its own.
  const identity = old && { formerPvNames: pvNamesOf(old), createdAt: old.createdAt, madeFrom: old.madeFrom };
  return {
    claim,
    pv,
    storageClass,
    volumeClass,
    access,
    plan: { ...plan, ...identity, claimedAt: now, movedAt: now },
  };
}

export class ClaimGone extends Problem {}

export async function requireClaim({ client }: Context, move: Move): Promise<V1PersistentVolumeClaim> {
  const claim = await client.claim(move.claim);
  const isGoing = claim?.metadata?.deletionTimestamp && move.phase === 'copying';
  if (claim?.metadata?.uid === move.claimUid && !isGoing) return claim;
  throw new ClaimGone('missing', 'someone else has deleted the claim');
}

/** Refuses what would show only once the pods had been stopped. */
export async function requireSwitchable(
  { client }: Context,
  move: Move,
  { claim, pv }: Planned,
): Promise<void> {
  const users = move.restartsPods ? await usersOf(client, claim) : [];
  const bare = users.filter((pod) => !controllerKindOf(pod));
  if (bare.length > 0)
    throw new Problem('invalid', `nothing would make ${describePods(bare)} again: leave out --restart-pods`);
  if (users[0])
    await client.deletePod(users[0].metadata ?? {}, { dryRun: ['All'] }).catch((error: unknown) => {
      if (!hasStatus(error, 403)) throw error;
      throw new Problem(
        'denied',
        "--restart-pods needs the chart's value controller.replacePods: set that, or stop the pods yourself",
      );
    });
  if (users.length > 0 && isForOnePod(claim) && !readVolume(pv))
    throw new Problem(
      'invalid',
      'the claim is ReadWriteOncePod, so nothing can read it beside its pod: stop that, and leave out --restart-pods',
    );
  const moved = movedClaim(claim, move);
  await client.createClaim(moved, { isDryRun: true }).catch((error: unknown) => {
    if (hasStatus(error, 409)) return;
    if (!hasStatus(error, 400, 403, 422)) throw error;
    // A quota counts the present claim too, which will have gone.
    const [was, is] = [claim, moved].map(({ spec }) => bytesOf(spec?.resources?.requests?.storage));
    const isOfNewClass =
      error.message.includes('.storageclass.') && claim.spec?.storageClassName !== move.className;
    if (error.message.includes('exceeded quota') && !isOfNewClass && Number(is) <= Number(was)) return;
    throw new Problem('denied', `the cluster would refuse the moved claim: ${error.message}`);
  });
}

/** The claim as it can be made again. */
export function manifestOf({ metadata = {}, spec }: V1PersistentVolumeClaim): V1PersistentVolumeClaim {
  const { labels, annotations, ownerReferences } = metadata;
  const kept = Object.entries(annotations ?? {}).filter(([key]) => !key.startsWith('pv.kubernetes.io/'));
  return {
    metadata: { ...referenceTo(metadata), labels, annotations: Object.fromEntries(kept), ownerReferences },
    spec,
  };
}

export function movedClaim(claim: V1PersistentVolumeClaim, move: Move): V1PersistentVolumeClaim {
  const { metadata, spec } = manifestOf(claim);
  const kept = Object.entries(metadata?.annotations ?? {}).filter(([key]) => !OF_BINDING.test(key));
  return {
    metadata: { ...metadata, annotations: Object.fromEntries(kept) },
    spec: {
      ...spec,
      ...{
        storageClassName: move.className,
        volumeName: newPvNameOf(move),
        volumeAttributesClassName: undefined,
      },
      ...(move.size && { resources: { requests: { storage: move.size } } }),
      ...(move.accessMode && { accessModes: [move.accessMode] }),
    },
  };
}

export function newPvNameOf({ attempt }: Move): string {
  return `pvc-${attempt}`;
}
