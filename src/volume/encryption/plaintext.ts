import { openCrypt, type VolumeKey } from '../../linux/dm-crypt.ts';
import { attachLoop, readHead, whenDetached, type Device, type LoopDevice } from '../../linux/loop.ts';
import { parseSuperblock, type Superblock } from '../../linux/superblock.ts';
import type { AnyFile } from '../content/copy.ts';
import { readSuperblock } from '../kinds/image/file.ts';

/** Gives `work` a device with an image's content, decrypted if there is a key, and returns when its devices have gone. */
export async function withPlaintext<T>(
  image: AnyFile,
  { key, readOnly }: { key: VolumeKey | undefined; readOnly: boolean },
  work: (device: Device, loop: LoopDevice) => Promise<T>,
): Promise<T> {
  const { device: loop, handle } = await image.use(({ fd }) => attachLoop(fd, { readOnly, blockBytes: 512 }));
  try {
    await using crypt = key && (await openCrypt(loop, key));
    return await work(crypt ?? loop, loop);
  } finally {
    await handle.close();
    // The image's marker may go only when the device has.
    await whenDetached(loop, Infinity);
  }
}

/** The filesystem in an image, which is encrypted if there is a key. */
export function findFilesystem(image: AnyFile, key: VolumeKey | undefined): Promise<Superblock | undefined> {
  if (!key) return readSuperblock(image);
  return withPlaintext(image, { key, readOnly: true }, (device) =>
    image.use(() => readHead(device)).then(parseSuperblock),
  );
}
