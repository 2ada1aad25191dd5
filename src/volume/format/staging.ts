import { randomBytes } from 'node:crypto';
import { unless } from '../../base/errors.ts';
import { RESERVED_PREFIX } from '../../share/path.ts';
import type { Share } from '../../share/share.ts';

/**
 * Runs `work` in a fresh folder that no volume's name can reach. What `work` wants to keep, it
 * renames out of there; all else goes, as do the remains of earlier attempts at the same volume.
 */
export async function inStagingFolder<T>(
  share: Share,
  volumeName: string,
  work: (staging: string) => Promise<T>,
): Promise<T> {
  await clearStaging(share, volumeName);
  const staging = `${stagingRootOf(volumeName)}/${randomName()}`;
  try {
    await share.makeFolders(staging);
    return await work(staging);
  } finally {
    await clearStaging(share, volumeName);
  }
}

export async function clearStaging(share: Share, volumeName: string): Promise<void> {
  const root = stagingRootOf(volumeName);
  const attempts = await share.names(root);
  if (!attempts) return;
  for (const staging of attempts) {
    // Another controller may be about to publish this folder. Once renamed, it cannot: not even half emptied.
    const scrap = `${root}/${randomName()}`;
    await unless(['ENOENT'], share.rename(`${root}/${staging}`, scrap));
    await share.removeTree(scrap);
  }
  await share.removeEmptyFolder(root);
}

function stagingRootOf(volumeName: string): string {
  return `${RESERVED_PREFIX}-new-${volumeName}`;
}

function randomName(): string {
  return randomBytes(8).toString('hex');
}
