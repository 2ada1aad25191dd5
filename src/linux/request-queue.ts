// The request queue of a block device, through sysfs. A change waits for the requests in flight.
import { readFile, writeFile } from 'node:fs/promises';
import { Problem, unless } from '../base/errors.ts';
import { readAttribute, type Device } from './loop.ts';

export function requestLimitBytes({ name }: Device): number {
  return Number(readAttribute(name, 'queue/max_sectors_kb')) * 1024;
}

/** Lowers the size of a device's largest request, and reads it back, since the kernel may round it. */
export async function limitRequests(device: Device, bytes: number): Promise<void> {
  if (requestLimitBytes(device) <= bytes) return;
  await setQueue(device, 'max_sectors_kb', Math.floor(bytes / 1024));
  if (requestLimitBytes(device) <= bytes) return;
  throw new Problem(
    'unsupported',
    `this kernel does not keep the requests of ${device.name} to ${bytes} bytes, so a write could be lost unnoticed`,
  );
}

/**
 * Holds a loop device to a limit during `work`, and a device that is stacked on it meanwhile for good.
 * The loop device gets its full size back, since its next user would otherwise find the limit.
 */
export async function withRequestLimit<T>(
  loop: Device,
  bytes: number | undefined,
  work: () => Promise<T>,
): Promise<T> {
  if (bytes === undefined) return work();
  await limitRequests(loop, bytes);
  try {
    return await work();
  } finally {
    await setQueue(loop, 'max_sectors_kb', Number(readAttribute(loop.name, 'queue/max_hw_sectors_kb')));
  }
}

/**
 * The defaults suit a local disk. The server orders requests itself, and the kernel would take a round
 * trip of over 2 ms for congestion, and hold writes back.
 */
export async function tuneForNetwork(device: Device): Promise<void> {
  for (const [attribute, value] of Object.entries({ scheduler: 'none', wbt_lat_usec: '0' })) {
    const current = await unless(['ENOENT', 'EINVAL'], readFile(pathOf(device, attribute), 'utf8'));
    const isSet = current === undefined || current.trim() === value || current.includes(`[${value}]`);
    if (!isSet) await setQueue(device, attribute, value);
  }
}

function setQueue(device: Device, attribute: string, value: string | number): Promise<void> {
  return writeFile(pathOf(device, attribute), String(value), { flag: 'r+' });
}

function pathOf({ name }: Device, attribute: string): string {
  return `/sys/block/${name}/queue/${attribute}`;
}
