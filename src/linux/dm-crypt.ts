// The key is in the table, and not in the kernel's keyring, so that a device can grow without its
// passphrase. Root on the node can read it there, as it can read the files.
import { randomBytes } from 'node:crypto';
import { open, type FileHandle } from 'node:fs/promises';
import { hasCode, Problem } from '../base/errors.ts';
import { Password } from '../base/password.ts';
import { withUndo } from '../base/undo.ts';
import { createDevice, describeTarget, loadTable, numberOf, removeDevice } from './device-mapper.ts';
import { capacityBytes, devicePath, type Device } from './loop.ts';
import type { Segment } from './luks-metadata.ts';

/** All that it takes to read an encrypted image. */
export interface VolumeKey extends Segment {
  hex: Password;
}

/** Gives a device the plaintext of all that `below` has after its header. */
export async function fitCrypt(label: string, below: Device, key: VolumeKey): Promise<void> {
  const sizeBytes = Math.floor((capacityBytes(below) - key.offsetBytes) / key.sectorBytes) * key.sectorBytes;
  const parameters = formatCryptTable(numberOf(below), key);
  try {
    await loadTable(label, { sizeOf: below, sizeBytes, target: 'crypt', parameters });
  } catch (error) {
    if (!hasCode(error, 'EINVAL', 'ENOENT')) throw error;
    throw new Problem(
      'unsupported',
      `this kernel cannot encrypt with ${key.cipher}: run \`modprobe -a dm-crypt xts\` on the node`,
      { cause: error },
    );
  }
}

/** The key of a device that `fitCrypt` has set up. */
export async function readVolumeKey(label: string): Promise<VolumeKey> {
  const key = parseCryptTable(await describeTarget(label, 'table'));
  if (key) return key;
  throw new Error(`${label} is no dm-crypt device`);
}

/** A device for this process alone. It gets its key only once it is set to go with its handle, so no kill leaves it unlocked. */
export function openCrypt(
  below: Device,
  key: VolumeKey,
  label = `loopnas-${randomBytes(8).toString('hex')}-crypt`,
): Promise<Device & AsyncDisposable> {
  return withUndo(async (onFailure) => {
    const name = await createDevice(label);
    let handle: FileHandle;
    try {
      await loadTable(label, { sizeOf: below, target: 'error', parameters: '' });
      handle = await open(devicePath({ name }), 'r');
      onFailure(() => handle.close());
    } finally {
      await removeDevice(label);
    }
    await fitCrypt(label, below, key);
    return { name, [Symbol.asyncDispose]: () => handle.close() };
  });
}

export function formatCryptTable(
  device: string,
  { cipher, hex, ivTweak, offsetBytes, sectorBytes }: VolumeKey,
): string {
  return `${cipher} ${hex.reveal()} ${ivTweak} ${device} ${offsetBytes / 512} 2 allow_discards sector_size:${sectorBytes}`;
}

/** The kernel leaves out a sector size of 512. */
export function parseCryptTable(table: string): VolumeKey | undefined {
  const [, cipher, hex, ivTweak, offset] = /^(\S+) ([\da-f]+) (\d+) \S+ (\d+)/.exec(table) ?? [];
  if (!cipher || !hex) return undefined;
  const sectorBytes = Number(/ sector_size:(\d+)/.exec(table)?.[1] ?? 512);
  return {
    cipher,
    hex: new Password(hex),
    ivTweak: Number(ivTweak),
    offsetBytes: Number(offset) * 512,
    sectorBytes,
  };
}
