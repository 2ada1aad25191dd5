import { unless } from '../../../base/errors.ts';
import { GiB } from '../../../base/quantity.ts';
import type { Progress } from '../../../base/time.ts';
import type { Share } from '../../../share/share.ts';
import { withFilesystem } from '../../content/empty.ts';
import { inStagingFolder } from '../../format/work-folder.ts';
import { writeImage } from '../image/file.ts';

/** Makes the 1 GiB ext4 image that a fnordian/cv volume gets at its first mount, unless the name is taken. */
export async function ensureBareImage(share: Share, name: string, progress: Progress): Promise<void> {
  // A listing comes from the server, where the kernel may remember for a moment that a name was free.
  if ((await share.names(''))?.some((entry) => entry.toLowerCase() === name.toLowerCase())) return;
  await inStagingFolder(share, { volumeName: name }, async ({ path: staging }) => {
    const image = `${staging}/image`;
    await writeImage(
      share,
      image,
      { sizeBytes: GiB, allocation: 'sparse' },
      withFilesystem('ext4', GiB, {}, progress),
      progress,
    );
    await unless(['EEXIST'], share.rename(image, name));
  });
}
