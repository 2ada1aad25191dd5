// Builds a new volume in a work folder, and has its content written by whoever has that.
import { hasCode, Problem } from '../base/errors.ts';
import { formatQuantity } from '../base/quantity.ts';
import { probeCifsClient, wholeWriteBytes } from '../linux/cifs-client.ts';
import { checkWrites } from '../linux/file.ts';
import { mountFilesystem } from '../linux/filesystem.ts';
import type { Device } from '../linux/loop.ts';
import { DetachedMount } from '../linux/mount.ts';
import { mountAt, readMountTable } from '../linux/mount-table.ts';
import { withRequestLimit } from '../linux/request-queue.ts';
import { parseMountOptions } from '../share/options.ts';
import type { ShareFile } from '../share/share.ts';
import type { MountedShare } from '../share/store.ts';
import { FILES_FOLDER } from '../volume/content/backup.ts';
import { asEmpty } from '../volume/content/empty.ts';
import { imageIn, unlock } from '../volume/encryption/header.ts';
import { parsePassphrases, type Passphrases } from '../volume/encryption/passphrases.ts';
import { withPlaintext } from '../volume/encryption/plaintext.ts';
import { createRecord, recordPath, type VolumeRecord } from '../volume/format/record.ts';
import { inMoverFolder } from '../volume/format/work-folder.ts';
import { buildImage, stagingFor } from '../volume/kinds/image/create.ts';
import { withRoomToGrow } from '../volume/snapshots/space.ts';
import { accessTo, mountedAt, sharePathOf, type Mover } from './context.ts';
import type { Place } from './order.ts';

export interface Filling {
  /** Where `writeFiles` wants the volume. */
  path: string;
  writeFiles: (signal: AbortSignal) => Promise<void>;
  /** For a raw block volume. */
  writeDevice: (device: Device, signal: AbortSignal) => Promise<void>;
  /** The size to suggest if the content does not fit. */
  sizeBytes: number;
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
        if (plan.volumeType === 'directory') {
          const files = `${staging.path}/${FILES_FOLDER}`;
          await share.makeFolders(files);
          await writeInto(await DetachedMount.clone(share.localPath(files)), filling, progress.signal);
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
            progress.signal,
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
  signal: AbortSignal,
): Promise<void> {
  const key = passphrases && (await unlock(await imageIn(image, 'the new image'), passphrases, signal));
  const sharePath = sharePathOf(mounted.key);
  const limitBytes = wholeWriteBytes(await probeCifsClient(), mountAt(readMountTable(), sharePath)?.options);
  const write = async (device: Device): Promise<void> => {
    if (!plan.fsType) return filling.writeDevice(device, signal);
    const driver = plan.fsType === 'xfs' ? 'xfs' : 'ext4';
    await writeInto(
      await mountFilesystem(device, driver, [], { isEncrypted: Boolean(key) }),
      filling,
      signal,
    );
  };
  try {
    await withPlaintext(image, { key, readOnly: false }, (device, loop) =>
      withRequestLimit(loop, limitBytes, () => write(device)),
    );
  } catch (error) {
    signal.throwIfAborted();
    if (!hasCode(error, 'ENOSPC') || !(await checkWrites(sharePath))) throw error;
    const advice =
      filling.sizeBytes > plan.sizeBytes
        ? `the ${formatQuantity(filling.sizeBytes)} that their volume had`
        : 'more';
    throw new Problem(
      'range',
      `the files do not fit in ${formatQuantity(plan.sizeBytes)}: make the claim again, and ask for ${advice}`,
    );
  }
  await requireWritten(sharePath);
}

function writeInto(mount: DetachedMount, { path, writeFiles }: Filling, signal: AbortSignal): Promise<void> {
  mount.setAttributes(['nodev', 'nosuid', 'noexec', 'nosymfollow']);
  return mountedAt(path, mount, async () => {
    await writeFiles(signal);
    await requireWritten(path);
  });
}

async function requireWritten(path: string): Promise<void> {
  if (!(await checkWrites(path)))
    throw new Problem('busy', 'a write to the share failed, so the new volume is made again');
}
