import { existsSync, openSync, readdirSync } from 'node:fs';
import { hasCode, unless } from '../base/errors.ts';
import { call, callNow } from './libc.ts';
import { capacityBytes, readAttribute, type Device } from './loop.ts';
import { DM_COOKIE } from './udev.ts';

/** A table of one target, which covers all of a device below it, and is read-only if that is. */
export interface Table {
  sizeOf: Device;
  /** Set if the target covers less than the whole device below it. */
  sizeBytes?: number;
  target: string;
  parameters: string;
  /** Set for a target that keeps writes from the device below it. */
  takesWrites?: boolean;
}

type Description = 'table' | 'status';

const CONTROL = '/dev/mapper/control';
const IOCTL_BASE = 0xc138fd00;
const COMMAND = { create: 3, remove: 4, resume: 6, load: 9, status: 12, message: 14 };
const FLAG = { readOnly: 1, table: 1 << 4, skipFreeze: 1 << 10, noFlush: 1 << 11, deferred: 1 << 17 };
const DESCRIPTION_FLAGS = { table: FLAG.table | FLAG.noFlush, status: FLAG.noFlush };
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
const GONE = ['ENOENT', 'ENODEV', 'ENXIO'];

let controlFd: number | undefined;

/** Makes a device with no table, and returns its name under /dev. */
export async function createDevice(label: string): Promise<string> {
  const device = (await control(COMMAND.create, label)).readBigUInt64LE(OFFSET.device);
  return `dm-${(device & 0xffn) | ((device >> 12n) & 0xfff00n)}`;
}

/** Gives a device its first table, or a new one. Fails with EINVAL if the kernel lacks the target. */
export async function loadTable(
  label: string,
  { sizeOf, sizeBytes = capacityBytes(sizeOf), target, parameters, takesWrites }: Table,
): Promise<void> {
  const table = Buffer.alloc(REQUEST_BYTES - OFFSET.data);
  table.writeBigUInt64LE(BigInt(sizeBytes / 512 || 0), TARGET.lengthOffset);
  table.write(target, TARGET.typeOffset);
  table.write(parameters, TARGET.bytes);
  const isReadOnly = !takesWrites && readAttribute(sizeOf.name, 'ro') === '1';
  await control(COMMAND.load, label, isReadOnly ? FLAG.readOnly : 0, table);
  await control(COMMAND.resume, label, FLAG.skipFreeze);
}

/** The device goes once nothing has it open, and then lets go of those below it. */
export async function removeDevice(label: string): Promise<void> {
  await unless(GONE, control(COMMAND.remove, label, FLAG.deferred));
}

/** The target's parameters or its state, in its own words. Empty if there is no such device. */
export async function describeTarget(label: string, what: Description): Promise<string> {
  return wordsIn(await unless(GONE, control(COMMAND.status, label, DESCRIPTION_FLAGS[what])));
}

/**
 * A synchronous `describeTarget`, for a target that answers from memory. It takes no thread, since each
 * volume is asked every few seconds.
 */
export function describeTargetNow(label: string, what: Description): string {
  const request = buildRequest(COMMAND.status, label, DESCRIPTION_FLAGS[what]);
  try {
    callNow('ioctl', openControl(), IOCTL_BASE + COMMAND.status, request);
  } catch (error) {
    if (hasCode(error, ...GONE)) return '';
    throw error;
  }
  return wordsIn(request);
}

function wordsIn(answer: Buffer | undefined): string {
  if (!answer?.readUInt32LE(OFFSET.targets)) return '';
  const start = answer.readUInt32LE(OFFSET.dataStart) + TARGET.bytes;
  const end = answer.indexOf(0, start);
  return answer.toString('latin1', start, end < 0 ? undefined : end);
}

export async function sendMessage(label: string, message: string): Promise<void> {
  const sector = Buffer.alloc(8);
  await unless(GONE, control(COMMAND.message, label, 0, Buffer.concat([sector, Buffer.from(message)])));
}

/** A device as a table names it. */
export function numberOf({ name }: Device): string {
  return readAttribute(name, 'dev') ?? '';
}

/** Names such as dm-3 are reused, so this tells whether one still lies above another device. */
export function isStackedOn(upper: string, lower: string): boolean {
  const holders = `/sys/block/${lower}/holders`;
  if (existsSync(`${holders}/${upper}`)) return true;
  try {
    return readdirSync(holders).some((holder) => isStackedOn(upper, holder));
  } catch {
    return false; // it has just gone
  }
}

async function control(command: number, label: string, flags = 0, data?: Buffer): Promise<Buffer> {
  const request = buildRequest(command, label, flags, data);
  await call('ioctl', openControl(), IOCTL_BASE + command, request);
  return request;
}

function openControl(): number {
  return (controlFd ??= openSync(CONTROL, 'r+'));
}

function buildRequest(command: number, label: string, flags: number, data?: Buffer): Buffer {
  const request = Buffer.alloc(REQUEST_BYTES);
  request.writeUInt32LE(4, 0); // the interface's major version
  request.writeUInt32LE(REQUEST_BYTES, OFFSET.size);
  request.writeUInt32LE(OFFSET.data, OFFSET.dataStart);
  request.writeUInt32LE(command === COMMAND.load ? 1 : 0, OFFSET.targets);
  request.writeUInt32LE(flags, OFFSET.flags);
  if (command === COMMAND.resume) request.writeUInt32LE(DM_COOKIE, OFFSET.cookie);
  request.write(label, OFFSET.name);
  data?.copy(request, OFFSET.data);
  return request;
}
