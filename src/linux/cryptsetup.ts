// cryptsetup works on a header in a local file, so it never waits for a share, and is safe to stop. It
// gets that file and each key as an open descriptor, which keeps them out of its arguments and off every disk.
import { randomBytes } from 'node:crypto';
import type { FileHandle } from 'node:fs/promises';
import { KeyedQueue } from '../base/keyed-queue.ts';
import { Password } from '../base/password.ts';
import { MiB } from '../base/quantity.ts';
import type { VolumeKey } from './dm-crypt.ts';
import { attempt, LOCAL_LIMIT_MS } from './run.ts';
import { openMemoryFile } from './scratch-file.ts';

/** Room for seven passphrases. cryptsetup's default would take 16 MiB of each image. */
export const HEADER_BYTES = 2 * MiB;
export const CIPHER = 'aes-xts-plain64';

// A fixed cost, about three times the least that OWASP advises. Left to itself cryptsetup takes
// up to 1 GiB, as the controller's host allows, and every node then needs that for each unlock.
const KEYSLOT_COST = ['--pbkdf=argon2id', '--pbkdf-memory=32768', '--pbkdf-force-iterations=4'];
const [HEADER, PASSPHRASE, SECOND_KEY] = ['/dev/fd/3', '--key-file=/dev/fd/4', '/dev/fd/5'];
const EXIT = { badInput: 1, wrongPassphrase: 2 };

// One at a time, so that any number of volumes needs the memory of one.
const turns = new KeyedQueue();

/** Gives a file a header for a new, random volume key. */
export async function formatHeader(
  file: FileHandle,
  passphrase: Password,
  sectorBytes: number,
): Promise<VolumeKey> {
  // The key is made here. If cryptsetup made it, reading it back would take a second run of Argon2.
  const key = randomBytes(64);
  const layout = ['--type=luks2', `--offset=${HEADER_BYTES / 512}`, `--sector-size=${sectorBytes}`];
  const cipher = [`--cipher=${CIPHER}`, `--key-size=${key.length * 8}`, `--volume-key-file=${SECOND_KEY}`];
  await cryptsetup(['luksFormat', ...layout, ...cipher, ...KEYSLOT_COST, PASSPHRASE, HEADER], file, [
    passphrase,
    key,
  ]);
  return {
    cipher: CIPHER,
    ivTweak: 0,
    offsetBytes: HEADER_BYTES,
    sectorBytes,
    hex: new Password(key.toString('hex')),
  };
}

/** The metadata as JSON, or undefined if neither of its copies is whole. If one is, that mends the other. */
export function dumpMetadata(header: FileHandle): Promise<string | undefined> {
  return cryptsetup(['luksDump', '--dump-json-metadata', HEADER], header, [], { refusal: EXIT.badInput });
}

/** The key in hex, or undefined if the passphrase opens no keyslot. */
export async function dumpVolumeKey(
  header: FileHandle,
  passphrase: Password,
  signal?: AbortSignal,
): Promise<Password | undefined> {
  const args = ['luksDump', '--dump-volume-key', PASSPHRASE, HEADER];
  const dump = await cryptsetup(args, header, [passphrase], { refusal: EXIT.wrongPassphrase, signal });
  if (dump === undefined) return undefined;
  const [, bytes] = /dump:((?:\s+[\da-f]{2})+)\s*$/.exec(dump) ?? [];
  if (!bytes) throw new Error('cryptsetup printed no volume key');
  return new Password(bytes.replace(/\s/g, ''));
}

export async function addKeyslot(header: FileHandle, existing: Password, added: Password): Promise<void> {
  await cryptsetup(['luksAddKey', ...KEYSLOT_COST, PASSPHRASE, HEADER, SECOND_KEY], header, [
    existing,
    added,
  ]);
}

/** Removes a keyslot that the passphrase opens, even the last. False if there is none. */
export async function removeKeyslot(header: FileHandle, passphrase: Password): Promise<boolean> {
  const args = ['luksRemoveKey', PASSPHRASE, HEADER];
  return (await cryptsetup(args, header, [passphrase], { refusal: EXIT.wrongPassphrase })) !== undefined;
}

/** Gives what it printed, or undefined if it exits with `refusal`. */
function cryptsetup(
  args: string[],
  header: FileHandle,
  keys: (Password | Buffer)[],
  { refusal, signal }: { refusal?: number; signal?: AbortSignal } = {},
): Promise<string | undefined> {
  return turns.run('', async () => {
    signal?.throwIfAborted();
    const files: FileHandle[] = [];
    try {
      for (const key of keys) {
        files.push(await openMemoryFile());
        await files.at(-1)?.writeFile(key instanceof Password ? key.reveal() : key);
      }
      const { exitCode, stdout, stderr } = await attempt('cryptsetup', ['--batch-mode', ...args], {
        files: [header, ...files],
        limitMs: LOCAL_LIMIT_MS,
        signal,
      });
      if (exitCode === 0) return stdout;
      if (exitCode === refusal) return undefined;
      // Without stdout, where a key may be.
      throw new Error(`cryptsetup exited with ${exitCode}: ${stderr.trim()}`);
    } finally {
      for (const file of files) await file.close();
    }
  });
}
