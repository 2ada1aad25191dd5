import { randomUUID } from 'node:crypto';
import type { V1PersistentVolume } from '@kubernetes/client-node';
import { Command, Option } from 'commander';
import { messageOf, Problem } from '../base/errors.ts';
import { log } from '../base/log.ts';
import { formatBytes, formatQuantity, parseRequestedSize } from '../base/quantity.ts';
import { formatReference, type Reference } from '../base/reference.ts';
import { quote } from '../base/text.ts';
import { pause } from '../base/time.ts';
import type { Context } from '../controller/context.ts';
import { NOT_KEPT, surveyCopy } from '../controller/copies/copy.ts';
import { bytesOf, claimOf } from '../controller/decide.ts';
import { placeOfNew } from '../controller/movers/place.ts';
import { planMove, requireSwitchable, type Planned } from '../controller/moves/plan.ts';
import { hasEnded, moveIn, MoveRecord, type Move } from '../controller/moves/record.ts';
import { readRecorded, readVolume } from '../controller/persistent-volume.ts';
import { ownNamespace } from '../base/names.ts';
import { collections } from '../kube/collections.ts';
import { NoAnswer } from '../kube/errors.ts';
import { listAll } from '../kube/follow.ts';
import { commandContext, findBoundClaim } from './support/claims.ts';

interface Options {
  class?: string;
  fromClass?: string;
  size?: string;
  accessMode?: string;
  restartPods?: boolean;
  dryRun?: boolean;
  cancel?: boolean;
}

const POLL_MS = 500;
const SURVEY_LIMIT_SECONDS = 3600;

export const command = new Command('move')
  .description(
    "give a claim a new volume of a loopnas class, with all its data; the old one may be any driver's",
  )
  .argument('[claim]', 'as namespace/claim')
  .option('--class <name>', 'the StorageClass of the new volume')
  .option('--from-class <name>', 'move every claim of this class')
  .option('--size <quantity>', "the new volume's size (default: the present one)")
  .addOption(
    new Option('--access-mode <mode>', "the claim's new access mode").choices([
      'ReadWriteOnce',
      'ReadWriteMany',
    ]),
  )
  .option(
    '--restart-pods',
    "replace the claim's pods for the last step, and do not wait for them to be stopped",
  )
  .option('--dry-run', 'say what would be copied or refused, and change nothing')
  .addOption(new Option('--cancel', 'end the move, and leave the claim its old volume').conflicts('dryRun'))
  .action(run);

async function run(name: string | undefined, options: Options): Promise<void> {
  if ((name === undefined) === (options.fromClass === undefined))
    throw new Problem('invalid', 'name one claim, as namespace/claim, or give --from-class');
  if (!options.class && !options.cancel)
    throw new Problem('invalid', 'give --class, with the StorageClass of the new volume');
  const size =
    options.size === undefined ? undefined : formatQuantity(parseRequestedSize('--size', options.size));
  // The events that it records would be logged too.
  log.level = 'warn';
  const context = commandContext('move');
  const following: Promise<void>[] = [];
  for (const claim of await findClaims(context, name, options)) {
    const say = (text: string): void => console.log(`${formatReference(claim)}: ${text}`);
    const fail = (error: unknown): void => {
      console.error(`${formatReference(claim)}: ${messageOf(error)}`);
      process.exitCode = 1;
    };
    const record = new MoveRecord(context.client, claim);
    const beginning = options.cancel
      ? cancel(record)
      : begin(context, record, claim, { ...options, size }, say);
    if (await beginning.catch(fail)) following.push(follow(context, record, options, say).catch(fail));
  }
  await Promise.all(following);
}

/** A claim that is being moved may not exist at this moment. */
async function findClaims(
  { client }: Context,
  name: string | undefined,
  options: Options,
): Promise<Reference[]> {
  const moves: Move[] = [];
  await listAll(client, collections.secretsIn(ownNamespace()), (secret) => {
    const move = moveIn(secret);
    if (move) moves.push(move);
  });
  if (name !== undefined) {
    const move = moves.find(({ claim }) => formatReference(claim) === name);
    return [move?.claim ?? claimOf((await findBoundClaim(client, name)).pv)];
  }
  const pvs: V1PersistentVolume[] = [];
  await listAll(
    client,
    collections.volumes,
    (pv) => pv.spec?.storageClassName === options.fromClass && pvs.push(pv),
  );
  const isMoving = (pv: V1PersistentVolume): boolean =>
    moves.some((move) => move.oldPv.name === pv.metadata?.name && !hasEnded(move));
  const found = pvs
    .filter((pv) => isMoving(pv) || (!options.cancel && pv.status?.phase === 'Bound'))
    .map(claimOf);
  if (found.length > 0) return found.sort((a, b) => formatReference(a).localeCompare(formatReference(b)));
  const state = options.cancel ? 'is being moved' : 'is bound';
  throw new Problem(
    'missing',
    `no claim of the class ${quote(options.fromClass ?? '')} ${state}: see \`kubectl get pvc -A\``,
  );
}

/** True if there is a move to follow. */
async function begin(
  context: Context,
  record: MoveRecord,
  claim: Reference,
  options: Options,
  say: (text: string) => void,
): Promise<boolean> {
  const { class: className = '', size, accessMode, restartPods = false, dryRun } = options;
  const earlier = await record.read();
  const isSame =
    earlier?.className === className && earlier.size === size && earlier.accessMode === accessMode;
  if (earlier && !hasEnded(earlier)) {
    if (!isSame || dryRun)
      throw new Problem(
        'busy',
        `it is being moved to the class ${earlier.className} already: to end that, add --cancel`,
      );
    if (restartPods && !earlier.restartsPods) await record.amend(() => ({ restartsPods: true }));
    return true;
  }
  // Nobody has seen it end, so this is the same command once more.
  if (isSame && earlier.phase === 'done' && !dryRun) return true;

  const { claim: found, pv } = await findBoundClaim(context.client, formatReference(claim));
  const move: Move = {
    ...{ claim, className, size, accessMode, restartsPods: restartPods, attempt: randomUUID(), holds: 0 },
    ...{ phase: 'copying', message: 'waiting for its turn', claimUid: found.metadata?.uid ?? '' },
    oldPv: {
      name: pv.metadata?.name ?? '',
      reclaimPolicy: pv.spec?.persistentVolumeReclaimPolicy ?? 'Retain',
    },
  };
  const planned = await planMove(context, move);
  const isThere =
    pv.spec?.storageClassName === className &&
    planned.plan.sizeBytes === bytesOf(pv.spec.capacity?.storage) &&
    planned.plan.accessModes.join() === pv.spec.accessModes?.join();
  // For an encrypted volume, such a move brings a new master key.
  if (isThere && !planned.plan.encryption) return (say(`it is of the class ${className} already`), false);
  await requireSwitchable(context, move, planned);
  for (const note of notesOn(planned)) say(note);
  if (dryRun) return (say(await rehearse(context, move, planned)), false);
  await record.remove();
  await record.create(move);
  return true;
}

function notesOn({ pv, plan, volumeClass }: Planned): string[] {
  const losesMetadata =
    plan.volumeType === 'directory' && readVolume(pv)?.location.volumeType !== 'directory';
  const [before, after] = [
    readRecorded(pv)?.policies.class?.backup?.secret,
    volumeClass.policies.backup?.secret,
  ];
  return [
    ...(losesMetadata ? [NOT_KEPT] : []),
    ...(before && before !== after
      ? [
          `the new class has ${after ? 'another' : 'no'} backupSecret, so its backups in ${before} will not go on`,
        ]
      : []),
  ];
}

async function rehearse(
  context: Context,
  move: Move,
  { claim, pv, plan, volumeClass }: Planned,
): Promise<string> {
  const place = await placeOfNew(context.client, volumeClass, plan, volumeClass.location.source);
  const job = {
    key: move.attempt,
    claim,
    pv,
    owner: claim,
    limitSeconds: SURVEY_LIMIT_SECONDS,
    ending: 'held',
  } as const;
  const { bytes, files } = await surveyCopy(context, job, plan, place);
  const what = pv.spec?.volumeMode === 'Block' ? 'a device of' : `${files} files and folders with`;
  return `would copy ${what} ${formatBytes(bytes)} into a volume of ${formatQuantity(plan.sizeBytes)} in ${place.source}`;
}

async function cancel(record: MoveRecord): Promise<boolean> {
  if (!(await record.read())) throw new Problem('missing', 'it is not being moved');
  await record.amend(({ phase }) => {
    if (!['switching', 'tidying', 'done'].includes(phase)) return { isCancelled: true };
    throw new Problem('invalid', 'it has its new volume already: to undo that, move it back');
  });
  return true;
}

/** Ending this ends nothing else. */
async function follow(
  { progress }: Context,
  record: MoveRecord,
  options: Options,
  say: (text: string) => void,
): Promise<void> {
  for (let told = ''; ; await pause(POLL_MS, progress.signal)) {
    const move = await record.read().catch((error: unknown) => {
      if (error instanceof NoAnswer) return record.move;
      throw error;
    });
    if (!move)
      throw new Problem(
        'missing',
        'the move has ended, and another command has shown how: see `kubectl describe pvc`',
      );
    if (hasEnded(move)) {
      // Another command may be following it too.
      await pause(2 * POLL_MS, progress.signal);
      await record.remove();
      if (move.phase === (options.cancel ? 'cancelled' : 'done')) return say(move.message);
      throw new Problem('invalid', move.message);
    }
    if (move.message !== told) say((told = move.message));
  }
}
