import type { Progress } from '../../base/time.ts';
import { formatHeader } from '../../linux/cryptsetup.ts';
import { makeEncryptedFilesystem, makeFilesystem, type FsType, type Layout } from '../../linux/mkfs.ts';
import { openScratchFile } from '../../linux/scratch-file.ts';
import { type MountOptions, wantsProjects } from '../../share/options.ts';
import type { Passphrases } from '../encryption/passphrases.ts';
import { withPlaintext } from '../encryption/plaintext.ts';
import { headerBytesOf, type VolumeRecord } from '../format/record.ts';
import { createImageVolume } from '../kinds/image/create.ts';
import type { Filler } from '../kinds/image/file.ts';
import { kindOf } from '../kinds/kind.ts';
import type { Creation } from './content.ts';
import { copyData, localFile } from './copy.ts';
import { makeExt4Pieces, MAX_TEMPLATE_BYTES } from './ext4-templates.ts';

const USUAL_LAYOUT: Layout = { uid: 0, gid: 0, mode: 0o777 };

type Formatting = Pick<Creation, 'plan' | 'options' | 'progress' | 'readPassphrases'>;

export async function createEmpty(creation: Creation): Promise<VolumeRecord> {
  return createImageVolume(creation, creation.plan, await asEmpty(creation));
}

/** Gives a new image its LUKS header and its filesystem, as far as the plan has them. */
export async function asEmpty(creation: Formatting): Promise<Filler> {
  const { plan, options, progress } = creation;
  const fsType = kindOf(plan) === 'block' ? undefined : plan.fsType === 'xfs' ? 'xfs' : 'ext4';
  const plain = fsType
    ? withFilesystem(fsType, plan.sizeBytes, layoutFor(options), progress)
    : () => Promise.resolve();
  return plan.encryption ? withEncryption(fsType, creation, await creation.readPassphrases()) : plain;
}

export function withFilesystem(
  fsType: FsType,
  sizeBytes: number,
  given: Partial<Layout>,
  progress: Progress,
): Filler {
  return async (image) => {
    progress.report(`making an ${fsType} filesystem`);
    const layout = { ...USUAL_LAYOUT, ...given };
    if (fsType === 'ext4' && sizeBytes <= MAX_TEMPLATE_BYTES) {
      const pieces = await makeExt4Pieces(sizeBytes, layout);
      await Promise.all(pieces.map(({ start, data }) => image.write(data, start)));
    } else {
      await using filesystem = await makeFilesystem(fsType, sizeBytes, layout, progress.signal);
      await copyData(localFile(filesystem), image, progress);
    }
  };
}

/** The image is made in a local file here too, so the share gets nothing but its header and ciphertext. */
function withEncryption(
  fsType: FsType | undefined,
  { plan, options, progress }: Formatting,
  passphrases: Passphrases,
): Filler {
  return async (image) => {
    progress.report('making a LUKS header');
    await using template = await openScratchFile('luks', plan.sizeBytes + headerBytesOf(plan));
    const file = localFile(template);
    // A raw block volume has sectors of 512 bytes, as a plain one does.
    const key = await formatHeader(template, passphrases.current, fsType ? 4096 : 512);
    if (fsType) {
      progress.report(`making an ${fsType} filesystem`);
      await withPlaintext(file, { key, readOnly: false }, (device) =>
        makeEncryptedFilesystem(fsType, device, { ...USUAL_LAYOUT, ...layoutFor(options) }, progress.signal),
      );
    }
    await copyData(file, image, progress);
  };
}

function layoutFor(options: MountOptions): Partial<Layout> {
  return { ...options.root, hasProjects: wantsProjects(options) };
}
