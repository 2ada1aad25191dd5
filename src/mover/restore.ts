import { open } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import type { Readable } from 'node:stream';
import { formatBytes, formatQuantity } from '../base/quantity.ts';
import type { Progress } from '../base/time.ts';
import { restoreFiles, visitFiles } from '../backup/files.ts';
import type { Restic } from '../backup/restic.ts';
import { DEVICE_PATH, FILES_PATH } from '../backup/tags.ts';
import { writeAll } from '../linux/file.ts';
import { devicePath, type Device } from '../linux/loop.ts';
import { checkFitForShare } from '../volume/files/share-fit.ts';
import { hasLinks, type Mover } from './context.ts';
import { fillVolume } from './fill.ts';
import type { OrderOf } from './order.ts';

const ZEROS = Buffer.alloc(65_536);

/** Gives the id of the work folder that has the volume. */
export async function restore(
  mover: Mover,
  restic: Restic,
  { place, plan, backup }: OrderOf<'restore'>,
): Promise<string> {
  const { lockAs, progress } = mover;
  const { id } = backup;
  const isOnShare = plan.volumeType === 'directory';
  if (isOnShare)
    await visitFiles(
      restic,
      { id, signal: progress.signal },
      checkFitForShare({ hasLinks: hasLinks(place) }),
    );
  const size =
    backup.size > plan.sizeBytes ? `the ${formatQuantity(backup.size)} that their volume had` : 'more';
  const target = join(tmpdir(), 'restore');
  return fillVolume(mover, place, plan, {
    path: target + FILES_PATH,
    resizeAdvice: `make the claim again, and ask for ${size}`,
    writeFiles: ({ signal }) =>
      restoreFiles(restic, { id, target, isOnShare }, { lockAs, progress: { ...progress, signal } }),
    async writeDevice({ signal }, device) {
      // What was never written reads as zeros, unless it is decrypted.
      const output = (stream: Readable): Promise<void> =>
        writeStream(stream, device, { skipsZeros: !plan.encryption }, progress);
      await restic.run(['dump', '--retry-lock', '1h', id, DEVICE_PATH], {
        signal,
        lockAs,
        isPatient: true,
        output,
      });
    },
  });
}

async function writeStream(
  stream: Readable,
  device: Device,
  { skipsZeros }: { skipsZeros: boolean },
  { report }: Progress,
): Promise<void> {
  let position = 0;
  // Opened only once the stream is being read, which would otherwise run into the void meanwhile.
  const opening = open(devicePath(device), 'r+');
  try {
    for await (const chunk of stream as AsyncIterable<Buffer>) {
      if (!skipsZeros || !chunk.equals(ZEROS.subarray(0, chunk.length)))
        await writeAll(await opening, chunk, position);
      position += chunk.length;
      report(`restoring: ${formatBytes(position)} so far`);
    }
    await (await opening).sync();
  } finally {
    await (await opening).close();
  }
}
