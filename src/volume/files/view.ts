// Shows an image's content, and never writes to the image. A journal is replayed into a scratch file.
import { randomBytes } from 'node:crypto';
import { open } from 'node:fs/promises';
import { Problem } from '../../base/errors.ts';
import { GiB } from '../../base/quantity.ts';
import { createDevice, removeDevice } from '../../linux/device-mapper.ts';
import { openCrypt, type VolumeKey } from '../../linux/dm-crypt.ts';
import { fitSnapshot } from '../../linux/dm-snapshot.ts';
import { mountFilesystem, withItsOwnQuotas } from '../../linux/filesystem.ts';
import { attachLoop, devicePath, readHead, widenReadAhead, type Device } from '../../linux/loop.ts';
import type { DetachedMount } from '../../linux/mount.ts';
import { openScratchFile } from '../../linux/scratch-file.ts';
import { parseSuperblock } from '../../linux/superblock.ts';
import type { AnyFile } from '../content/copy.ts';
import { withPlaintext } from '../encryption/plaintext.ts';

// The file is sparse, and no journal is larger.
const SCRATCH_BYTES = 8 * GiB;

/** Gives `work` a device with the image's plaintext, whose writes go nowhere. */
export function withOverlay<T>(
  image: AnyFile,
  key: VolumeKey | undefined,
  work: (device: Device) => Promise<T>,
): Promise<T> {
  return withPlaintext(image, { key: undefined, readOnly: true }, async (origin) => {
    await using scratch = await openScratchFile('overlay', SCRATCH_BYTES);
    const store = await attachLoop(scratch.fd, { readOnly: false, blockBytes: 512 });
    await using _store = store.handle;
    const label = `loopnas-${randomBytes(8).toString('hex')}-overlay`;
    const overlay = { name: await createDevice(label) };
    await using handle = await fitSnapshot(label, origin, store.device)
      .then(() => open(devicePath(overlay), 'r'))
      .finally(() => removeDevice(label));
    widenReadAhead(handle);
    await using crypt = key && (await openCrypt(overlay, key));
    return await work(crypt ?? overlay);
  });
}

/** Mounts such a device, or a dm-snapshot of a running volume. Reading changes no time of access. */
export async function mountView(device: Device): Promise<DetachedMount> {
  const superblock = parseSuperblock(await readHead(device));
  if (!superblock)
    throw new Problem(
      'damaged',
      'the image holds no ext4 or xfs filesystem: run `loopnas fsck` on its volume',
    );
  const mount = await mountFilesystem(device, superblock.driver, withItsOwnQuotas(superblock, []));
  mount.setAttributes(['nodev', 'nosuid', 'noexec', 'noatime', 'nosymfollow']);
  return mount;
}
