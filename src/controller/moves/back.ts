// Undoes an attempt at a move.
import { isProblem, messageOf } from '../../base/errors.ts';
import { log } from '../../base/log.ts';
import { parseLocation } from '../../volume/settings/location.ts';
import { refOf } from '../bound-volume.ts';
import type { Context } from '../context.ts';
import { endCopy } from '../copies/copy.ts';
import { finishHandOver, handOver } from './hand-over.ts';
import { MOVE_FINALIZER, setReclaimPolicy } from './hold.ts';
import { newPvNameOf } from './plan.ts';
import type { MoveRecord } from './record.ts';

/** False if someone else has deleted the claim. Its PV then stays as Retain. */
export async function giveBack(context: Context, record: MoveRecord): Promise<boolean> {
  const { client } = context;
  const { claim: named, claimUid, oldPv, held } = record.move;
  const present = await client.claim(named);
  const { uid, resourceVersion, deletionTimestamp } = present?.metadata ?? {};
  if (uid === claimUid && !deletionTimestamp) {
    // The version keeps this from following a deletion that was still on its way.
    if (held)
      await client.patchClaim(named, {
        metadata: { resourceVersion, '$deleteFromPrimitiveList/finalizers': [MOVE_FINALIZER] },
      });
  } else {
    const claim = held && (await handOver(context, record, oldPv.name, (manifest) => manifest));
    if (!claim) return false;
    await finishHandOver(context, record, claim, {
      claim: record.move.held ?? {},
      terms: { ...record.move.heldTerms, persistentVolumeReclaimPolicy: oldPv.reclaimPolicy },
    });
    await record.advance({ claimUid: claim.metadata?.uid, held: undefined });
  }
  await setReclaimPolicy(context, oldPv.name, oldPv.reclaimPolicy);
  return true;
}

/** No claim has ever had that volume, and all that is in it is in the old one. */
export async function discardCopy(context: Context, { move }: MoveRecord): Promise<void> {
  const { client, volumes, progress } = context;
  progress.report('removing the unfinished copy');
  await endCopy(context, move.claim.namespace, move.attempt);
  if (!move.target) return;
  try {
    const location = parseLocation(move.target.options);
    const ref = await refOf(client, { pvName: newPvNameOf(move), location, secret: move.target.secret });
    await volumes.discardCopy(ref, progress);
  } catch (error) {
    // If its Secret has gone, waiting would keep the claim from ever being moved again.
    if (!isProblem(error, 'invalid', 'missing', 'denied', 'damaged', 'unsupported')) throw error;
    log.warn(`could not look for the remains of ${newPvNameOf(move)}: ${messageOf(error)}`);
  }
}
