import { Problem } from '../../base/errors.ts';
import { formatQuantity } from '../../base/quantity.ts';
import { checkFilesystemOptions } from '../../share/options.ts';
import type { VolumeRecord } from '../format/record.ts';
import { kindOf } from '../kinds/kind.ts';
import type { Creation } from './content.ts';

/** The record of a volume that is to start as a copy, which has the filesystem of its original. */
export function planCopy(
  { plan, options }: Creation,
  original: Pick<VolumeRecord, 'volumeType' | 'fsType' | 'sizeBytes'>,
  noun: 'source' | 'snapshot',
): VolumeRecord {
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
  return { ...plan, fsType: original.fsType };
}
