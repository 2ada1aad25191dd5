// Has a mover copy a claim's files into a new volume, and tells it when the claim's pods have stopped.
import type { V1OwnerReference } from '@kubernetes/client-node';
import { messageOf, Problem } from '../../base/errors.ts';
import { log } from '../../base/log.ts';
import { pause, within } from '../../base/time.ts';
import type { CopyOrder, Place, ResultOf } from '../../mover/order.ts';
import type { Share } from '../../share/share.ts';
import type { Content } from '../../volume/content/content.ts';
import { giveCue, listCaughtUp } from '../../volume/content/cues.ts';
import type { VolumeRecord } from '../../volume/format/record.ts';
import type { VolumeClass } from '../../volume/settings/parameters.ts';
import { refOf } from '../bound-volume.ts';
import type { Context } from '../context.ts';
import { recall, requireNoLastingFailure, runErrand, type Errand } from '../movers/errand.ts';
import { placeOfNew, placeOfVolume } from '../movers/place.ts';
import { readVolume } from '../persistent-volume.ts';
import { dismissReader, findReaderFault, startReader, type Reader, type Reading } from './reader.ts';

const POLL_MS = { usual: 1000, urgent: 200 };
const SHARE_LIMIT_MS = 20_000;

export const NOT_KEPT =
  'a directory volume keeps no owners, modes, ACLs or SELinux labels: each file gets those of its mount options';

export interface CopyJob extends Reading {
  volumeClass: VolumeClass;
  ending: CopyOrder['ending'];
  /** What the mover is for, and does not outlive. */
  serves: Pick<Errand<'copy'>, 'claim'> & { owner?: V1OwnerReference };
  /** Is asked again and again. True once no pod writes the volume, and false until the copy has caught up. */
  isQuiet: (hasCaughtUp: boolean) => Promise<boolean>;
  /** Whether pods are waiting for the copy. */
  isUrgent?: () => boolean;
}

/** Ends a copy, if `isQuiet` throws it. Any other failure there is taken for a passing one. */
export class CopySpoilt extends Problem {}

export function copyOf(context: Context, job: CopyJob): Content {
  const { metadata, spec } = job.pv;
  return {
    ...{ from: 'files', pvName: metadata?.name ?? '', isBlock: spec?.volumeMode === 'Block' },
    async withFilled(plan, { share }, publish) {
      const { client, progress } = context;
      await requireNoLastingFailure(client, 'copy', job.key);
      const reader = await startReaderFor(context, job);
      const errand = await errandOf(
        context,
        job,
        reader,
        plan,
        await placeOfNew(client, job.volumeClass, plan, share.source),
      );
      const state = { hasCaughtUp: false };
      const over = new AbortController();
      const signal = AbortSignal.any([progress.signal, over.signal]);
      const watching = supervise({ ...context, progress: { ...progress, signal } }, job, {
        reader,
        share,
        plan,
        state,
      });
      const supervised = watching.catch((error: unknown) => over.abort(error));
      // Once it has caught up, what the controller is waiting for says more.
      const report = (activity: string): void => void (state.hasCaughtUp || progress.report(activity));
      const order = { ...errand.order, task: 'copy' } as const;
      let isOver = false;
      try {
        const sender = { client, progress: { signal, report } };
        return await runErrand(
          sender,
          { ...errand, ...job.serves, order, isUrgent: job.isUrgent },
          async ({ workId }) => {
            isOver = true;
            const fault = reader && (await findReaderFault(client, job, reader));
            if (fault) throw spoilt(fault);
            return publish(workId);
          },
        );
      } catch (error) {
        if (error instanceof CopySpoilt) await recall(context, 'copy', job.key);
        isOver ||= error instanceof Problem && !progress.signal.aborted;
        throw error;
      } finally {
        over.abort();
        await supervised;
        if (reader && isOver) await dismissReader(client, job.claim.metadata, job.key);
      }
    },
  };
}

/** Measures what a copy would take, and fails as the copy would. */
export async function surveyCopy(
  context: Context,
  job: Reading & Pick<CopyJob, 'ending'>,
  plan: VolumeRecord,
  place: Place,
): Promise<ResultOf<'survey'>> {
  try {
    const errand = await errandOf(context, job, await startReaderFor(context, job), plan, place);
    return await runErrand(context, { ...errand, order: { ...errand.order, task: 'survey' } }, (found) =>
      Promise.resolve(found),
    );
  } finally {
    await dismissReader(context.client, job.claim.metadata, job.key);
  }
}

/** Ends a copy's mover and reader, if it has any. */
export async function endCopy(
  context: Context,
  namespace: string | undefined,
  key: string,
  { waits = true } = {},
): Promise<void> {
  await recall(context, 'copy', key, { waits });
  await dismissReader(context.client, { namespace }, key);
}

function startReaderFor(context: Context, job: Reading): Promise<Reader | undefined> {
  return readVolume(job.pv) ? Promise.resolve(undefined) : startReader(context, job);
}

async function errandOf(
  { client, volumes }: Context,
  { key, pv, ending }: Reading & Pick<CopyJob, 'ending'>,
  reader: Reader | undefined,
  plan: VolumeRecord,
  place: Place,
): Promise<Omit<Errand<'copy'>, 'order'> & { order: CopyOrder }> {
  const volume = readVolume(pv);
  const ref = volume && (await refOf(client, volume));
  const original = {
    pvName: volume?.pvName ?? pv.metadata?.name ?? '',
    isBlock: pv.spec?.volumeMode === 'Block',
    place: ref && (await placeOfVolume(client, pv, volume.location, await volumes.read(ref))),
  };
  return {
    key,
    revision: `${pv.metadata?.uid} ${reader?.uid}`,
    order: { original, place, plan, ending },
    nodeName: ref?.volumeType === 'image' ? await volumes.findWriter(ref) : reader?.nodeName,
    hostVolume: reader?.volume,
  };
}

interface Supervision {
  reader: Reader | undefined;
  share: Share;
  plan: VolumeRecord;
  state: { hasCaughtUp: boolean };
}

async function supervise(
  { client, progress: { signal } }: Context,
  job: CopyJob,
  { reader, share, plan, state }: Supervision,
): Promise<void> {
  // A share that hangs must not keep anyone from cancelling.
  const patiently = <T>(work: Promise<T>): Promise<T> =>
    within(SHARE_LIMIT_MS, work, () => new Problem('timeout', `${share.describe()} does not answer`));
  const look = async (): Promise<void> => {
    const fault = reader && (await findReaderFault(client, job, reader));
    if (fault) throw spoilt(fault);
    const folders = await patiently(listCaughtUp(share, plan));
    state.hasCaughtUp ||= folders.length > 0;
    if (signal.aborted || !(await job.isQuiet(folders.length > 0))) return;
    for (const folder of folders) await patiently(giveCue(folder));
  };
  while (!signal.aborted && job.ending !== 'instant') {
    await look().catch((error: unknown) => {
      if (error instanceof CopySpoilt) throw error;
      log.warn(`could not look after the copy into ${plan.pvName}: ${messageOf(error)}`);
    });
    await pause(job.isUrgent?.() ? POLL_MS.urgent : POLL_MS.usual, signal);
  }
}

function spoilt(fault: string): CopySpoilt {
  return new CopySpoilt('busy', `the copy starts again, since ${fault}`);
}
