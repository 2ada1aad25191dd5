// Copies a volume's files into a new volume, pass after pass while its pods run, and once more when they have stopped.
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { Problem } from '../../base/errors.ts';
import { log } from '../../base/log.ts';
import { pause } from '../../base/time.ts';
import { devicePath } from '../../linux/loop.ts';
import { announceCaughtUp, clearCues, isCued } from '../../volume/content/cues.ts';
import { findWriter } from '../../volume/snapshots/capture.ts';
import { accessTo, type Mover } from '../context.ts';
import { fillVolume, type Workplace } from '../fill.ts';
import type { CopyOrder } from '../order.ts';
import { devicePasses } from './device-passes.ts';
import { filePasses } from './file-passes.ts';
import { FROM_PATH, ViewLost, withOriginal } from './original.ts';
import { STILL_CHANGING, type Pass } from './pass.ts';
import { requireDeviceFit, requireFilesFit, resizeAdvice, survey } from './survey.ts';

const POLL_MS = 200;
const CATCH_UP_EVERY_MS = 300_000;
const UNMOUNT_LIMIT_MS = 120_000;
const LAST_PASSES = 4;

/** Gives the id of the work folder that has the volume. */
export async function copy(mover: Mover, order: CopyOrder): Promise<string> {
  const { place, plan } = order;
  const { report } = mover.progress;
  await survey(mover, order);
  const to = join(tmpdir(), 'to');
  return fillVolume(mover, place, plan, {
    path: to,
    resizeAdvice: resizeAdvice(order, 'more'),
    writeFiles(workplace, remount) {
      const trees = { from: FROM_PATH, to, isOnShare: plan.volumeType === 'directory' };
      const pass = filePasses({
        ...trees,
        report,
        remount,
        requireFit: (listing) => requireFilesFit(order, listing),
      });
      return makePasses({ ...workplace, mover, order, pass });
    },
    writeDevice(workplace, device) {
      const target = { to: devicePath(device), isZeroed: !plan.encryption };
      const pass = devicePasses({ ...target, report, requireFit: (bytes) => requireDeviceFit(order, bytes) });
      return makePasses({ ...workplace, mover, order, pass });
    },
  });
}

interface Job extends Workplace {
  mover: Mover;
  order: CopyOrder;
  pass: Pass;
}

async function makePasses(job: Job): Promise<void> {
  const { order, folder, signal } = job;
  if (order.ending === 'instant') return requireNoFault(await finish(job));
  if (await catchUp(job)) await tryCatchingUp(job);
  for (;;) {
    await announceCaughtUp(folder);
    if (!(await becomes(() => isCued(folder), CATCH_UP_EVERY_MS, signal))) {
      await tryCatchingUp(job);
      continue;
    }
    await awaitUnmount(job);
    const fault = await finish(job);
    await clearCues(folder);
    if (fault !== STILL_CHANGING || order.ending === 'held') return requireNoFault(fault);
  }
}

/** Says whether pods may have written meanwhile. */
function catchUp({ mover, order, pass, signal }: Job): Promise<boolean> {
  return withOriginal(mover, order.original, signal, (shown) => pass(shown, false).then(() => shown.isBusy));
}

/** The pod may just be stopping, or have gone to another node. That only leaves more for the last pass. */
async function tryCatchingUp(job: Job): Promise<void> {
  await catchUp(job).catch((error: unknown) => {
    if (!(error instanceof ViewLost)) throw error;
    log.info(`could not catch up: ${error.message}`);
  });
}

/** Says why the copy is not equal to its original, if it is not. */
function finish({ mover, order, pass, signal }: Job): Promise<string | undefined> {
  return withOriginal(mover, order.original, signal, async (shown) => {
    if (order.ending === 'held' && shown.isStill && shown.isBusy)
      throw new Problem('busy', 'a node still has the volume mounted, though no pod uses its claim');
    let fault = await pass(shown, true);
    for (let passes = 1; fault && passes < LAST_PASSES; passes++) fault = await pass(shown, true);
    return fault;
  });
}

async function awaitUnmount({ mover, order: { original }, signal }: Job): Promise<void> {
  const { place } = original;
  if (place?.volumeType !== 'image') return;
  await mover.store.use(accessTo(place), ({ share }) =>
    becomes(async () => !(await findWriter(share, place.subDir)), UNMOUNT_LIMIT_MS, signal),
  );
}

function requireNoFault(fault: string | undefined): void {
  if (fault) throw new Problem('unsupported', `the copy cannot be finished: ${fault}`);
}

async function becomes(isSo: () => Promise<boolean>, limitMs: number, signal: AbortSignal): Promise<boolean> {
  for (const endMs = performance.now() + limitMs; performance.now() < endMs; await pause(POLL_MS, signal)) {
    signal.throwIfAborted();
    if (await isSo()) return true;
  }
  return false;
}
