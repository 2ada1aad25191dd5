// The CIFS client fails some reads and writes that a reconnect interrupts, instead of repeating them.
// And some kernels report a failed write only at the next flush (see cifs-client.ts), so that a later
// fsync whose data was lost would be acknowledged.
//
// A latch is a device on top of the loop device that trips at the first error, and then holds all
// I/O until it is reset or told to fail. It is dm-multipath with a single path, which also sends one
// flush at a time, so that none can overtake the one that fails.
import { hasCode, Problem } from '../base/errors.ts';
import { createDevice, describeTargetNow, loadTable, numberOf, sendMessage } from './device-mapper.ts';
import type { LoopDevice } from './loop.ts';
import { tuneForNetwork } from './request-queue.ts';

const QUEUEING = 'queue_if_no_path';

/** Returns the new device's name under /dev. After a failure, `removeDevice` clears what is left. */
export async function addLatch(label: string, loop: LoopDevice): Promise<string> {
  try {
    const name = await createDevice(label);
    await fitLatch(label, loop, true);
    // Once I/O flows, this could wait for a tripped latch. A process that is killed in that wait never ends.
    await tuneForNetwork({ name });
    return name;
  } catch (error) {
    if (!hasCode(error, 'ENOENT', 'ENODEV', 'EINVAL')) throw error;
    throw new Problem(
      'unsupported',
      'this kernel lacks the modules with which loopnas catches failed writes to a share: run `modprobe -a dm-multipath dm-round-robin` on the node',
      { cause: error },
    );
  }
}

/** Gives the latch the size and the limits of its loop device. That also resets it, so it must not have tripped. */
export function fitLatch(label: string, loop: LoopDevice, queues: boolean): Promise<void> {
  const parameters = `${queues ? `1 ${QUEUEING}` : 0} 0 1 1 round-robin 0 1 1 ${numberOf(loop)} 1`;
  return loadTable(label, { sizeOf: loop, target: 'multipath', parameters });
}

export function hasTripped(label: string): boolean {
  return /\d:\d+ F /.test(describeTargetNow(label, 'status'));
}

/** False once the latch has been told to fail. */
export function isQueueing(label: string): boolean {
  return describeTargetNow(label, 'table').includes(QUEUEING);
}

/** Repeats the I/O that failed, and lets the rest go on. */
export function resetLatch(label: string, loop: LoopDevice): Promise<void> {
  return sendMessage(label, `reinstate_path ${numberOf(loop)}`);
}

/** From now on a trip fails all I/O, for good. */
export function stopQueueing(label: string): Promise<void> {
  return sendMessage(label, 'fail_if_no_path');
}
