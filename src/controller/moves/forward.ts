// The phases of a move that succeeds.
import { Problem } from '../../base/errors.ts';
import { LOOPNAS, ownNamespace } from '../../base/names.ts';
import { hasStatus } from '../../kube/errors.ts';
import { formatLocation } from '../../volume/settings/location.ts';
import { LAST_BACKUP, LAST_SCHEDULED_BACKUP } from '../backups/back-up.ts';
import { refOf } from '../bound-volume.ts';
import { rulesOf } from '../classes.ts';
import type { Context } from '../context.ts';
import { copyOf, endCopy } from '../copies/copy.ts';
import { usersOf } from '../copies/users.ts';
import { PROVISIONED_BY } from '../decide.ts';
import { hasErrand } from '../movers/errand.ts';
import { buildVolume, readVolume } from '../persistent-volume.ts';
import { passphrasesIn } from '../secrets.ts';
import { passphraseSecretOf } from '../../volume/format/record.ts';
import { finishHandOver, handOver, suitingAny } from './hand-over.ts';
import { approachHold, retain } from './hold.ts';
import { movedClaim, newPvNameOf, planMove } from './plan.ts';
import type { MoveRecord } from './record.ts';

/** Goes through `copying` and `holding`. */
export async function copyAndHold(context: Context, record: MoveRecord): Promise<void> {
  const { client, volumes, progress } = context;
  const { attempt, oldPv, phase } = record.move;
  // The pods would wait for a whole new copy.
  if (phase === 'holding' && !(await hasErrand(client, 'copy', attempt)))
    return record.advance({ phase: 'returning' });
  const { claim, pv, storageClass, volumeClass, plan, access } = await planMove(context, record.move);
  progress.report('mounting the share');
  const { home, ...place } = await volumes.locate(access, volumeClass.location);
  if (phase === 'copying') {
    const isTaken = await volumes.isTaken(place.access, plan.subDir);
    const subDir =
      record.move.target?.options.subDir ?? `${plan.subDir}${isTaken ? `-${attempt.slice(0, 8)}` : ''}`;
    const options = formatLocation({
      ...volumeClass.location,
      source: place.source,
      subDir,
      readOnlyMany: 'never',
    });
    const nodeName = (await usersOf(client, claim))[0]?.spec?.nodeName ?? record.move.nodeName;
    await record.advance({ target: { options, secret: volumeClass.controllerSecret }, nodeName });
    // A StatefulSet can be set to delete its claims when it is scaled down, as the user may be asked to.
    await retain(context, oldPv.name);
  }
  const { target, nodeName } = record.move;
  const location = {
    ...volumeClass.location,
    source: place.source,
    subDir: target?.options.subDir ?? plan.subDir,
  };
  const isHeld = (): boolean => record.move.phase === 'holding';
  const content = copyOf(context, {
    ...{ key: attempt, claim, pv, owner: claim, volumeClass, nodeName, ending: 'held', isUrgent: isHeld },
    serves: { owner: record.owner },
    isQuiet: (hasCaughtUp) => approachHold(context, record, hasCaughtUp),
  });
  const made = await volumes.create({
    ...{ access: place.access, options: location.options, reuses: false, progress, notify: () => undefined },
    plan: { ...plan, subDir: location.subDir, home, sealedIn: ownNamespace() },
    source: { kind: 'clone', text: `claim ${record.move.claim.name}` },
    readPassphrases: () => passphrasesIn(client, passphraseSecretOf(plan)),
    findContent: () => Promise.resolve(content),
  });
  if (!isHeld()) throw new Problem('damaged', 'the copy was finished before the pods had stopped');
  const { controllerSecret } = volumeClass;
  const newPv = buildVolume({
    record: made,
    location,
    controllerSecret,
    reclaimPolicy: storageClass.reclaimPolicy ?? 'Delete',
  });
  for (const key of [LAST_BACKUP, LAST_SCHEDULED_BACKUP]) {
    const time = pv.metadata?.annotations?.[key];
    if (time && newPv.metadata?.annotations) newPv.metadata.annotations[key] = time;
  }
  await record.advance({ phase: 'switching', newPv });
}

export async function switchOver(context: Context, record: MoveRecord): Promise<void> {
  const { client, events } = context;
  const { move } = record;
  const { newPv = {}, className } = move;
  const pvName = newPvNameOf(move);
  const terms = newPv.spec ?? {};
  await endCopy(context, move.claim.namespace, move.attempt, { waits: false });
  await client
    .createVolume({ ...newPv, spec: { ...terms, ...suitingAny(terms) } })
    .catch((error: unknown) => {
      if (!hasStatus(error, 409)) throw error;
    });
  const claim = await handOver(context, record, pvName, (held) => movedClaim(held, move));
  if (!claim) return record.advance({ phase: 'tidying' });
  await finishHandOver(context, record, claim, { claim: movedClaim(record.move.held ?? {}, move), terms });
  if (claim.spec?.storageClassName !== className)
    await events.record(
      { kind: 'PersistentVolumeClaim', metadata: claim.metadata },
      'Warning',
      'ClaimMadeAgain',
      `someone else made the claim again, with its old class. It has the new volume all the same, of the class ${className}`,
    );
  await record.advance({ phase: 'tidying' });
}

/** Gives the sentence that ends the move. */
export async function tidy(context: Context, { move }: MoveRecord): Promise<string> {
  const { client, volumes, progress } = context;
  const { name } = move.oldPv;
  const notes = [`moved to ${newPvNameOf(move)}, of the class ${move.className}`];
  const pv = await client.volume(name);
  const [old, fresh] = [pv && readVolume(pv), move.newPv && readVolume(move.newPv)];
  const stays = `The old PV ${name} stays, as Retain`;
  if (!pv || !old || !fresh) return [...notes, ...(pv ? [stays] : [])].join('. ');
  const ref = await refOf(client, old);
  const left = await volumes.bringSnapshots(ref, await refOf(client, fresh), progress);
  if (left) notes.push(left);
  // Someone may have given it to another claim since.
  const isOurs =
    pv.metadata?.annotations?.[PROVISIONED_BY] === LOOPNAS && pv.spec?.claimRef?.uid === move.claimUid;
  if (!isOurs) return [...notes, stays].join('. ');
  progress.report('putting the old volume into the trash');
  const classPolicies = rulesOf(await client.storageClass(pv.spec?.storageClassName))?.policies;
  const { kept, movedTo } = await volumes.leaveBehind(
    ref,
    { supersededBy: fresh.pvName, classPolicies },
    progress,
  );
  if (kept && !movedTo) return [...notes, `${stays}: ${kept}`].join('. ');
  await client.deleteVolume(name, { uid: pv.metadata?.uid }).catch((error: unknown) => {
    if (!hasStatus(error, 404)) throw error;
  });
  return [...notes, `The old volume is not erased: ${movedTo ?? 'it is in the trash'}`].join('. ');
}
