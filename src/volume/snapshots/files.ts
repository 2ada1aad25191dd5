import { forChildren } from '../../linux/run.ts';
import type { Share } from '../../share/share.ts';
import { imageIn, unlock } from '../encryption/header.ts';
import type { PassphraseReader } from '../encryption/passphrases.ts';
import { noFiles } from '../files/entry.ts';
import { mountView, withOverlay } from '../files/view.ts';
import { passphraseSecretOf } from '../format/record.ts';
import { kindOf } from '../kinds/kind.ts';
import { folderOf, imagePathOf, requireSnapshot, type SnapshotPlace } from './store.ts';

/** Mounts a snapshot where it lies, for this process and its children alone, and gives `work` its root. */
export async function withSnapshotFiles<T>(
  share: Share,
  place: SnapshotPlace,
  readPassphrases: PassphraseReader,
  work: (root: string) => Promise<T>,
): Promise<T> {
  const { volume } = (await requireSnapshot(share, place)).record;
  if (kindOf(volume) === 'block') throw noFiles(volume.pvName);
  await using file = await share.open(imagePathOf(place), 'read');
  const image = await imageIn(file, share.describe(folderOf(place)));
  const key = volume.encryption && (await unlock(image, await readPassphrases(passphraseSecretOf(volume))));
  return await withOverlay(file, key, async (device) => {
    await using mount = await mountView(device);
    return await work(forChildren(mount.path));
  });
}
