// The CIFS client fails some reads and writes that a reconnect interrupts, instead of repeating them.
// And since Linux 6.10 it reports a failed direct write as a short one, which the loop driver takes
// for success; the error shows at the next flush and only there, so a later fsync whose data was lost
// is acknowledged.
//
// A latch is a device on top of the loop device that trips at the first error, and then holds all
// I/O until it is reset or told to fail. It is dm-multipath with a single path, which also sends one
// flush at a time, so that none can overtake the one that fails.
import { existsSync, openSync } from 'node:fs';
import { hasCode, Problem, unless } from '../base/errors.ts';
import { call } from './libc.ts';
import { readAttribute, type LoopDevice } from './loop.ts';
import { withWholeWrites } from './request-limit.ts';
import { DM_COOKIE } from './udev.ts';

const CONTROL = '/dev/mapper/control';
const IOCTL_BASE = 0xc138fd00;
const COMMAND = { create: 3, remove: 4, resume: 6, load: 9, status: 12, message: 14 };
const FLAG = { table: 1 << 4, skipFreeze: 1 << 10, noFlush: 1 << 11, deferred: 1 << 17 };
const OFFSET = {
  size: 12,
  dataStart: 16,
  targets: 20,
  flags: 28,
  cookie: 32,
  device: 40,
  name: 48,
  data: 312,
};
const TARGET = { lengthOffset: 8, typeOffset: 24, bytes: 40 };
const REQUEST_BYTES = 1024;
const HOLDING = 'queue_if_no_path';
const GONE = ['ENOENT', 'ENODEV', 'ENXIO'];

let controlFd: number | undefined;

/** Returns the new device's name under /dev. After a failure, `removeLatch` clears what is left. */
export async function addLatch(label: string, loop: LoopDevice): Promise<string> {
  try {
    const device = (await control(COMMAND.create, label)).readBigUInt64LE(OFFSET.device);
    await fitLatch(label, loop, true);
    return `dm-${(device & 0xffn) | ((device >> 12n) & 0xfff00n)}`;
  } catch (error) {
    if (!hasCode(error, 'ENOENT', 'ENODEV', 'EINVAL')) throw error;
    throw new Problem(
      'unsupported',
      'this kernel lacks the modules with which loopnas catches failed writes to a share: run `modprobe -a dm-multipath dm-round-robin` on the node',
      { cause: error },
    );
  }
}

/** Makes the latch as large as its loop device. That also resets it, so it must not have tripped. */
export async function fitLatch(label: string, loop: LoopDevice, holds: boolean): Promise<void> {
  const table = Buffer.alloc(REQUEST_BYTES - OFFSET.data);
  table.writeBigUInt64LE(BigInt(readAttribute(loop.name, 'size') ?? 0), TARGET.lengthOffset);
  table.write('multipath', TARGET.typeOffset);
  table.write(
    `${holds ? `1 ${HOLDING}` : 0} 0 1 1 round-robin 0 1 1 ${readAttribute(loop.name, 'dev')} 1`,
    TARGET.bytes,
  );
  await withWholeWrites(loop, async () => {
    await control(COMMAND.load, label, 0, table);
    await control(COMMAND.resume, label, FLAG.skipFreeze);
  });
}

/** The latch goes once nothing has it open, and then lets go of its loop device. */
export async function removeLatch(label: string): Promise<void> {
  await unless(GONE, control(COMMAND.remove, label, FLAG.deferred));
}

export async function hasTripped(label: string): Promise<boolean> {
  return /\d:\d+ F /.test(await readStatus(label, 0));
}

/** False once the latch has been told to fail. */
export async function isHolding(label: string): Promise<boolean> {
  return (await readStatus(label, FLAG.table)).includes(HOLDING);
}

/** Repeats the I/O that failed, and lets the rest go on. */
export function resetLatch(label: string, loop: LoopDevice): Promise<void> {
  return tell(label, `reinstate_path ${readAttribute(loop.name, 'dev')}`);
}

/** From now on a trip fails all I/O, for good. */
export function stopHolding(label: string): Promise<void> {
  return tell(label, 'fail_if_no_path');
}

/** Names such as dm-3 are reused, so this tells whether one is still the latch of this loop device. */
export function isLatchOf(name: string, loop: LoopDevice): boolean {
  return existsSync(`/sys/block/${loop.name}/holders/${name}`);
}

async function readStatus(label: string, flags: number): Promise<string> {
  const answer = await unless(GONE, control(COMMAND.status, label, flags | FLAG.noFlush));
  return answer?.readUInt32LE(OFFSET.targets)
    ? answer.toString('latin1', answer.readUInt32LE(OFFSET.dataStart) + TARGET.bytes)
    : '';
}

async function tell(label: string, message: string): Promise<void> {
  const sector = Buffer.alloc(8);
  await unless(GONE, control(COMMAND.message, label, 0, Buffer.concat([sector, Buffer.from(message)])));
}

async function control(command: number, label: string, flags = 0, data?: Buffer): Promise<Buffer> {
  const request = Buffer.alloc(REQUEST_BYTES);
  request.writeUInt32LE(4, 0); // the interface's major version
  request.writeUInt32LE(REQUEST_BYTES, OFFSET.size);
  request.writeUInt32LE(OFFSET.data, OFFSET.dataStart);
  request.writeUInt32LE(command === COMMAND.load ? 1 : 0, OFFSET.targets);
  request.writeUInt32LE(flags, OFFSET.flags);
  if (command === COMMAND.resume) request.writeUInt32LE(DM_COOKIE, OFFSET.cookie);
  request.write(label, OFFSET.name);
  data?.copy(request, OFFSET.data);
  controlFd ??= openSync(CONTROL, 'r+');
  await call('ioctl', controlFd, IOCTL_BASE + command, request);
  return request;
}
