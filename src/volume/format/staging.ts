import { randomBytes } from 'node:crypto';
import { unless } from '../../base/errors.ts';
import { RESERVED_PREFIX } from '../../share/path.ts';
import type { Share } from '../../share/share.ts';

/**
 * Runs `work` in a fresh folder that no volume's name can reach. What `work` wants to keep, it
 * renames out of there; all else goes, as do the remains of earlier attempts at the same volume.
 */
export async function inWorkshop<T>(
  share: Share,
  volumeName: string,
  work: (bench: string) => Promise<T>,
): Promise<T> {
  await clearWorkshop(share, volumeName);
  const bench = `${workshopOf(volumeName)}/${randomName()}`;
  try {
    await share.makeFolders(bench);
    return await work(bench);
  } finally {
    await clearWorkshop(share, volumeName);
  }
}

export async function clearWorkshop(share: Share, volumeName: string): Promise<void> {
  const workshop = workshopOf(volumeName);
  const benches = await share.names(workshop);
  if (!benches) return;
  for (const bench of benches) {
    // Another controller may be about to publish this bench. Once renamed, it cannot: not even half emptied.
    const scrap = `${workshop}/${randomName()}`;
    await unless(['ENOENT'], share.rename(`${workshop}/${bench}`, scrap));
    await share.removeTree(scrap);
  }
  await share.removeEmptyFolder(workshop);
}

function workshopOf(volumeName: string): string {
  return `${RESERVED_PREFIX}-new-${volumeName}`;
}

function randomName(): string {
  return randomBytes(8).toString('hex');
}
