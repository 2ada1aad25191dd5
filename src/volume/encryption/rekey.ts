import type { FileHandle } from 'node:fs/promises';
import { addKeyslot, removeKeyslot } from '../../linux/cryptsetup.ts';
import type { ShareFile } from '../../share/share.ts';
import { imageIn, readHeader, unlock, writeHeader } from './header.ts';
import type { Passphrases } from './passphrases.ts';

/**
 * Makes the current passphrase open a locked image, and the previous one no longer. At every instant one
 * of the two does. The volume key stays, and so does the data. False if there was nothing to change.
 */
export async function rekeyImage(file: ShareFile, label: string, passphrases: Passphrases): Promise<boolean> {
  const { current, previous } = passphrases;
  const image = await imageIn(file, label);
  const { isCurrent } = await unlock(image, passphrases);
  if (!previous) return false;
  const change = async (work: (copy: FileHandle) => Promise<boolean>): Promise<boolean> => {
    await using header = await readHeader(image);
    // Mends a copy of the metadata that a kill left behind, before the other is touched.
    await writeHeader(header, file, label);
    const hasChanged = await work(header.copy);
    if (hasChanged) await writeHeader(header, file, label);
    return hasChanged;
  };

  if (!isCurrent) {
    await change((copy) => addKeyslot(copy, previous, current).then(() => true));
    // The old keyslot goes only when the new one has come back from the server, and works.
    await unlock(image, { ...passphrases, previous: undefined });
  }
  let removed = 0;
  while (await change((copy) => removeKeyslot(copy, previous))) removed++;
  return removed > 0;
}
