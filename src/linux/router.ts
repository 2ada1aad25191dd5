// The top of a writer's stack. Its table can be changed under a mounted filesystem, which a snapshot needs.
//
// A queue has one limit for the size of its reads and its writes. Where the two must differ, the router
// sends reads to one device and all else to another: it is then dm-delay with no delay.
import { succeeds } from '../base/errors.ts';
import { loadTable, numberOf } from './device-mapper.ts';
import type { Device } from './loop.ts';

/** Gives a router its devices and their size. False if it has one for reads, and the kernel has no dm-delay. */
export function fitRouter(label: string, reads: Device | undefined, writes: Device): Promise<boolean> {
  const table = reads
    ? { target: 'delay', parameters: `${numberOf(reads)} 0 0 ${numberOf(writes)} 0 0` }
    : { target: 'linear', parameters: `${numberOf(writes)} 0` };
  return succeeds(reads ? ['EINVAL'] : [], loadTable(label, { sizeOf: writes, ...table }));
}
