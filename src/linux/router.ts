// A queue has one limit for the size of its reads and its writes. A router sends reads to one device and
// all else to another, so that each can have its own. It is dm-delay with no delay.
import { succeeds } from '../base/errors.ts';
import { loadTable, numberOf } from './device-mapper.ts';

/** Gives a router its devices and their size. False if the kernel has no dm-delay. */
export function fitRouter(
  label: string,
  reads: { name: string },
  writes: { name: string },
): Promise<boolean> {
  const parameters = `${numberOf(reads)} 0 0 ${numberOf(writes)} 0 0`;
  return succeeds(['EINVAL'], loadTable(label, { sizeOf: writes, target: 'delay', parameters }));
}
