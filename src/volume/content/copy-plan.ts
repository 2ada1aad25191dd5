import { Problem } from '../../base/errors.ts';
import { formatQuantity } from '../../base/quantity.ts';
import { checkFilesystemOptions } from '../../share/options.ts';
import type { ShareFile } from '../../share/share.ts';
import { imageIn, unlock } from '../encryption/header.ts';
import { rekeyImage } from '../encryption/rekey.ts';
import type { VolumeRecord } from '../format/record.ts';
import { kindOf } from '../kinds/kind.ts';
import type { Creation } from './content.ts';
import { copyImage } from './copy.ts';

/** The record of a volume that is to start as a copy, which has the filesystem of its original. */
export function planCopy(
  { plan, options }: Creation,
  original: Pick<VolumeRecord, 'volumeType' | 'fsType' | 'sizeBytes' | 'encryption'>,
  noun: 'source' | 'snapshot',
): VolumeRecord {
  if (Boolean(original.encryption) !== Boolean(plan.encryption)) {
    const [is, remedy] = original.encryption ? ['', 'with'] : ['not ', 'without'];
    throw new Problem(
      'invalid',
      `the ${noun} is ${is}encrypted, and a copy keeps that: use a class ${remedy} encrypted: "true". To convert the new claim afterwards, run \`loopnas move\``,
    );
  }
  if (kindOf(original) !== kindOf(plan)) {
    throw new Problem(
      'invalid',
      `the ${noun} has volumeMode ${kindOf(original) === 'block' ? 'Block' : 'Filesystem'}: give the claim the same`,
    );
  }
  if (plan.sizeBytes < original.sizeBytes) {
    throw new Problem(
      'range',
      `a ${noun === 'source' ? 'clone' : 'volume'} cannot be smaller than its ${noun}: ask for at least ${formatQuantity(original.sizeBytes)}`,
    );
  }
  checkFilesystemOptions(options, original.fsType === 'xfs' ? 'xfs' : 'ext4');
  return { ...plan, fsType: original.fsType, encryption: original.encryption };
}

/** Fills the new image from its original. If that is encrypted, the copy gets the current passphrase of its own Secret. */
export async function fillFrom(
  { mounted, plan, progress, readPassphrases }: Creation,
  original: { file: ShareFile; label: string },
  image: ShareFile,
  path: string,
): Promise<void> {
  const passphrases = plan.encryption && (await readPassphrases());
  // Before the copy, which may take long.
  const key =
    passphrases && (await unlock(await imageIn(original.file, original.label), passphrases, progress.signal));
  await copyImage(original.file, { file: image, path, access: mounted.access }, progress);
  if (key && !key.isCurrent) await rekeyImage(image, original.label, passphrases);
}
