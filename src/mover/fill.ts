// Builds a new volume in a work folder, and has its content written by whoever has that.
import { hasCode, Problem } from '../base/errors.ts';
import { formatQuantity } from '../base/quantity.ts';
import { probeCifsClient, wholeWriteBytes } from '../linux/cifs-client.ts';
import { checkWrites } from '../linux/file.ts';
import { mountFilesystem } from '../linux/filesystem.ts';
import type { Device } from '../linux/loop.ts';
import { DetachedMount, unmount } from '../linux/mount.ts';
import { mountAt, readMountTable } from '../linux/mount-table.ts';
import { withRequestLimit } from '../linux/request-queue.ts';
import { parseMountOptions } from '../share/options.ts';
import type { ShareFile } from '../share/share.ts';
import type { MountedShare } from '../share/store.ts';
import { FILES_FOLDER } from '../volume/content/filled.ts';
import { asEmpty } from '../volume/content/empty.ts';
import { imageIn, unlock } from '../volume/encryption/header.ts';
import { parsePassphrases, type Passphrases } from '../volume/encryption/passphrases.ts';
import { withPlaintext } from '../volume/encryption/plaintext.ts';
import { createRecord, recordPath, type VolumeRecord } from '../volume/format/record.ts';
import { inMoverFolder, type WorkFolder } from '../volume/format/work-folder.ts';
import { buildImage, stagingFor } from '../volume/kinds/image/create.ts';
import { withRoomToGrow } from '../volume/snapshots/space.ts';
import { accessTo, mountedAt, sharePathOf, type Mover } from './context.ts';
import type { Place } from './order.ts';

export interface Workplace {
  folder: WorkFolder;
  signal: AbortSignal;
}

export interface Filling {
  /** Where `writeFiles` wants the volume. */
  path: string;
  /** After `remount`, what was written to an image is read from the server. */
  writeFiles: (workplace: Workplace, remount: () => Promise<void>) => Promise<void>;
  /** For a raw block volume. */
  writeDevice: (workplace: Workplace, device: Device) => Promise<void>;
  /** What to do if the content does not fit. */
  resizeAdvice: string;
}

/** Gives the id of the work folder. */
export function fillVolume(
  mover: Mover,
  place: Place,
  plan: VolumeRecord,
  filling: Filling,
): Promise<string> {
  const readPassphrases = (): Promise<Passphrases> => Promise.resolve(parsePassphrases(place.passphrases));
  return mover.store.use(accessTo(place), (mounted) => {
    const { share } = mounted;
    return inMoverFolder(share, stagingFor(plan), (staging) =>
      withRoomToGrow(share, mover.progress, async (progress) => {
        const workplace = { folder: staging, signal: progress.signal };
        if (plan.volumeType === 'directory') {
          const files = `${staging.path}/${FILES_FOLDER}`;
          await share.makeFolders(files);
          await writeInto(() => DetachedMount.clone(share.localPath(files)), filling, workplace);
          await createRecord(share, recordPath(staging.path), plan);
          return staging.id;
        }
        const options = parseMountOptions([place.mountOptions], 'image');
        const format = await asEmpty({ plan, options, progress, readPassphrases });
        await buildImage({ mounted, progress }, staging, plan, async (image, path) => {
          await format(image, path);
          await fillImage(
            { mounted, image, plan, passphrases: plan.encryption && (await readPassphrases()) },
            filling,
            workplace,
          );
        });
        return staging.id;
      }),
    );
  });
}

interface NewImage {
  mounted: MountedShare;
  image: ShareFile;
  plan: VolumeRecord;
  passphrases: Passphrases | undefined;
}

/** There is no latch, so an error from the server fails the whole attempt. */
async function fillImage(
  { mounted, image, plan, passphrases }: NewImage,
  filling: Filling,
  workplace: Workplace,
): Promise<void> {
  const { signal } = workplace;
  const key = passphrases && (await unlock(await imageIn(image, 'the new image'), passphrases, signal));
  const sharePath = sharePathOf(mounted.key);
  const limitBytes = wholeWriteBytes(await probeCifsClient(), mountAt(readMountTable(), sharePath)?.options);
  const write = async (device: Device): Promise<void> => {
    if (!plan.fsType) return filling.writeDevice(workplace, device);
    const driver = plan.fsType === 'xfs' ? 'xfs' : 'ext4';
    const mount = (): Promise<DetachedMount> =>
      mountFilesystem(device, driver, [], { isEncrypted: Boolean(key) });
    await writeInto(mount, filling, workplace);
  };
  try {
    await withPlaintext(image, { key, readOnly: false }, (device, loop) =>
      withRequestLimit(loop, limitBytes, () => write(device)),
    );
  } catch (error) {
    signal.throwIfAborted();
    if (!hasCode(error, 'ENOSPC') || !(await checkWrites(sharePath))) throw error;
    throw new Problem(
      'range',
      `the files do not fit in ${formatQuantity(plan.sizeBytes)}: ${filling.resizeAdvice}`,
    );
  }
  await requireWritten(sharePath);
}

async function writeInto(
  mount: () => Promise<DetachedMount>,
  { path, writeFiles }: Filling,
  workplace: Workplace,
): Promise<void> {
  const prepare = async (): Promise<DetachedMount> => {
    const detached = await mount();
    detached.setAttributes(['nodev', 'nosuid', 'noexec', 'nosymfollow']);
    return detached;
  };
  const remount = async (): Promise<void> => {
    await requireWritten(path);
    await unmount(path);
    await using detached = await prepare();
    detached.attach(path);
  };
  return mountedAt(path, await prepare(), async () => {
    await writeFiles(workplace, remount);
    await requireWritten(path);
  });
}

async function requireWritten(path: string): Promise<void> {
  if (!(await checkWrites(path)))
    throw new Problem('busy', 'a write to the share failed, so the new volume is made again');
}
