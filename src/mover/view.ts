// Gives a mover an image volume's content of one instant, with no copy, and without keeping any pod from it.
import { Problem } from '../base/errors.ts';
import type { Device } from '../linux/loop.ts';
import { joinPath } from '../share/path.ts';
import type { Share } from '../share/share.ts';
import { imageIn, notEncrypted, unlock } from '../volume/encryption/header.ts';
import { parsePassphrases } from '../volume/encryption/passphrases.ts';
import { withImage } from '../volume/fencing/lock.ts';
import { withOverlay } from '../volume/files/view.ts';
import { currentGeneration, imageName, survey } from '../volume/format/layout.ts';
import { requireVolume } from '../volume/format/record.ts';
import { findWriter } from '../volume/snapshots/capture.ts';
import { accessTo, type Mover } from './context.ts';
import { withHeldView } from './held-view.ts';
import type { Place } from './order.ts';

export interface View {
  /** Has the plaintext. What is written to it goes nowhere. */
  device: Device;
  /** All that was written before then is in it. */
  time: Date;
  /** Pods may have been writing at that time. */
  isBusy: boolean;
  /** Fails if anything read so far may be of a later time. */
  confirm: () => Promise<void>;
}

export async function withView<T extends object>(
  mover: Mover,
  place: Place,
  pvName: string,
  work: (view: View) => Promise<T>,
): Promise<T> {
  const { store, nodeName, requester, progress } = mover;
  const { subDir } = place;
  const access = accessTo(place);
  const writer = await store.use(access, async ({ share }) => {
    const { encryption } = await requireVolume(share, subDir, pvName);
    if (place.passphrases && !encryption) throw notEncrypted(share.describe(subDir));
    return findWriter(share, subDir);
  });
  if (writer) {
    if (writer.holderName !== nodeName.slice(0, 100))
      throw new Problem(
        'busy',
        `the volume is mounted on ${writer.holderName}, which has no ready agent in this cluster, or has only just got it. If that node is gone, start the volume's pod elsewhere`,
      );
    const result = await withHeldView(mover, { holderId: writer.holderId, pvName, subDir }, work);
    if (result) return result;
    // The marker is from before this node's last boot. Taking the lock for a moment clears it.
    await store.use(access, (mounted) =>
      withImage(mounted, subDir, { requester, mode: 'read', progress }, () => Promise.resolve()),
    );
  }
  // A pod's node would have to wait until this one gave up its lease.
  const unleased = { ...access, parameters: [...access.parameters, ['nolease', true] as const] };
  return store.use(unleased, ({ share }) => withIdleView(share, place, work));
}

/** It takes no lock and leaves no marker, and only looks whether anyone has had the image for writing since. */
async function withIdleView<T>(
  share: Share,
  { subDir, passphrases }: Place,
  work: (view: View) => Promise<T>,
): Promise<T> {
  const taken = (): Problem => new Problem('busy', 'a pod has taken the volume meanwhile');
  const look = async (): Promise<{ path: string; revision: string }> => {
    const found = survey((await share.names(subDir)) ?? []);
    if (found.markers.some(({ mode }) => mode === 'write')) throw taken();
    const path = joinPath(subDir, imageName(currentGeneration(found, share.describe(subDir))));
    const { size, mtimeMs } = (await share.stat(path)) ?? {};
    return { path, revision: `${path} ${size} ${mtimeMs}` };
  };
  const time = new Date();
  const { path, revision } = await look();
  const confirm = async (): Promise<void> => {
    if ((await look()).revision !== revision) throw taken();
  };
  await using image = await share.open(path, 'read');
  try {
    const key =
      passphrases &&
      (await unlock(await imageIn(image, share.describe(subDir)), parsePassphrases(passphrases)));
    return await withOverlay(image, key, (device) => work({ device, time, isBusy: false, confirm }));
  } catch (error) {
    // A writer's lock makes reads fail, which says nothing of the volume.
    await confirm();
    throw error;
  }
}

/** Runs `work`, and tells it to stop soon after the view is no longer whole. */
export async function watching<T>(
  view: View,
  outer: AbortSignal,
  work: (signal: AbortSignal, confirm: View['confirm']) => Promise<T>,
): Promise<T> {
  const broken = new AbortController();
  let last = Promise.resolve();
  // One question at a time, and the first failure stands.
  const confirm = (): Promise<void> => (last = last.then(view.confirm));
  let isAsking = false;
  const timer = setInterval(() => {
    if (isAsking) return;
    isAsking = true;
    confirm().then(
      () => (isAsking = false),
      (error: unknown) => broken.abort(error),
    );
  }, 1000);
  try {
    return await work(AbortSignal.any([outer, broken.signal]), confirm);
  } finally {
    clearInterval(timer);
  }
}
