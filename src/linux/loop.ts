import { constants, existsSync, readFileSync } from 'node:fs';
import { open, type FileHandle } from 'node:fs/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import { hasCode, Problem } from '../base/errors.ts';
import { alignedBuffer, call, callNow } from './libc.ts';
import { LOOP_SIZE_LIMIT } from './udev.ts';

/** A block device, by its name under /dev. */
export interface Device {
  name: string;
}

/** One use of a loop device. The name is reused; the kernel's sequence number never is. */
export interface LoopDevice {
  name: string;
  sequence: string;
}

export interface LoopSettings {
  readOnly: boolean;
  blockBytes: number;
}

const IOCTL = { setCapacity: 0x4c07, configure: 0x4c0a, getFree: 0x4c82 };
const FLAG = { readOnly: 1, autoclear: 4, directIo: 16 };
const BLKRASET = 0x1262;
const READ_AHEAD_SECTORS = 8192;
const INFO_BYTES = 232;
const INFO_SIZE_LIMIT_OFFSET = 32;
const INFO_FLAGS_OFFSET = 52;
const CONFIG_BYTES = 304;
const CONFIG_INFO_OFFSET = 8;
const POLL_MS = 20;
const MAX_ATTEMPTS = 100;

export function devicePath(device: Device): string {
  return `/dev/${device.name}`;
}

/**
 * Gives the open file itself to a loop device, so its lock lasts as long as the device; `losetup`
 * would open the file anew. The device goes when `handle` is closed and nothing else uses it.
 */
export async function attachLoop(
  backingFd: number,
  { readOnly, blockBytes }: LoopSettings,
): Promise<{ device: LoopDevice; handle: FileHandle }> {
  const config = Buffer.alloc(CONFIG_BYTES);
  config.writeUInt32LE(backingFd, 0);
  config.writeUInt32LE(blockBytes, 4);
  const flags = FLAG.autoclear | FLAG.directIo | (readOnly ? FLAG.readOnly : 0);
  loopInfo(flags).copy(config, CONFIG_INFO_OFFSET);

  await using control = await openLoopControl();
  for (let attempt = 0; attempt < MAX_ATTEMPTS; attempt++) {
    const name = `loop${await call('ioctl', control.fd, IOCTL.getFree)}`;
    const handle = await open(`/dev/${name}`, 'r+');
    try {
      await call('ioctl', handle.fd, IOCTL.configure, config);
      return { device: { name, sequence: readAttribute(name, 'diskseq') ?? '' }, handle };
    } catch (error) {
      await handle.close();
      // Someone else took the free device first.
      if (!hasCode(error, 'EBUSY')) throw error;
    }
  }
  throw new Problem('busy', 'found no free loop device');
}

function loopInfo(flags: number): Buffer {
  const info = Buffer.alloc(INFO_BYTES);
  info.writeBigUInt64LE(LOOP_SIZE_LIMIT, INFO_SIZE_LIMIT_OFFSET);
  info.writeUInt32LE(flags, INFO_FLAGS_OFFSET);
  return info;
}

export function isAttached(device: LoopDevice): boolean {
  return (
    existsSync(`/sys/block/${device.name}/loop/dio`) &&
    readAttribute(device.name, 'diskseq') === device.sequence
  );
}

/** Waits for the device to go, since udev, for one, opens it for a moment. False if it is still there after `limitMs`. */
export async function whenDetached(device: LoopDevice, limitMs: number): Promise<boolean> {
  for (let waitedMs = 0; isAttached(device); waitedMs += POLL_MS) {
    if (waitedMs >= limitMs) return false;
    await sleep(POLL_MS);
  }
  return true;
}

/** Reads 4 MiB ahead, as a plain CIFS mount does. The default, 128 KiB, suits a disk with no round trip. */
export function widenReadAhead(device: FileHandle): void {
  callNow('ioctl', device.fd, BLKRASET, READ_AHEAD_SECTORS);
}

/** Makes the device as large as its file now is. */
export async function refreshCapacity(device: LoopDevice): Promise<void> {
  await using handle = await open(devicePath(device), 'r');
  await call('ioctl', handle.fd, IOCTL.setCapacity);
}

export function capacityBytes(device: Device): number {
  return Number(readAttribute(device.name, 'size')) * 512;
}

/** Reads the first 4 KiB from the server, past every cache on this node. */
export async function readHead(device: Device): Promise<Buffer> {
  await using handle = await open(devicePath(device), constants.O_RDONLY | constants.O_DIRECT);
  const head = alignedBuffer(4096);
  await handle.read(head, 0, head.length, 0);
  return head;
}

/** A value from the device's folder in sysfs, which never waits on the backing file. */
export function readAttribute(name: string, attribute: string): string | undefined {
  try {
    return readFileSync(`/sys/block/${name}/${attribute}`, 'utf8').trim();
  } catch (error) {
    if (hasCode(error, 'ENOENT', 'ENODEV')) return undefined;
    throw error;
  }
}

export async function openLoopControl(): Promise<FileHandle> {
  try {
    return await open('/dev/loop-control', 'r+');
  } catch (error) {
    if (!hasCode(error, 'ENOENT', 'ENODEV', 'ENXIO')) throw error;
    throw new Problem(
      'unsupported',
      'this host has no loop devices: run `modprobe loop` on it, and add loop to /etc/modules',
      {
        cause: error,
      },
    );
  }
}
