import type { FileHandle } from 'node:fs/promises';
import { Problem } from '../../base/errors.ts';
import { withUndo } from '../../base/undo.ts';
import { dumpMetadata, dumpVolumeKey } from '../../linux/cryptsetup.ts';
import type { VolumeKey } from '../../linux/dm-crypt.ts';
import type { Extent } from '../../linux/file.ts';
import {
  LUKS_HEAD_BYTES,
  parseLuksMetadata,
  recogniseLuks,
  type LuksMetadata,
} from '../../linux/luks-metadata.ts';
import { openMemoryFile } from '../../linux/scratch-file.ts';
import type { ShareFile } from '../../share/share.ts';
import { localFile, type AnyFile } from '../content/copy.ts';
import { parseJson } from '../format/record.ts';
import { wrongPassphrase, type Passphrases } from './passphrases.ts';

/** An image as a file or a device. */
export interface Image {
  file: AnyFile;
  sizeBytes: number;
  /** What to call it in a message. */
  label: string;
}

/** A copy in memory of those parts of an image's LUKS header that are in use. */
export interface Header extends LuksMetadata, AsyncDisposable {
  copy: FileHandle;
  metadataCopies: Extent[];
}

export async function imageIn(file: AnyFile, label: string): Promise<Image> {
  return { file, label, sizeBytes: (await file.use((handle) => handle.stat())).size };
}

export async function isLuks(file: AnyFile): Promise<boolean> {
  return recogniseLuks(await readExtent(file, { start: 0, bytes: LUKS_HEAD_BYTES })) !== undefined;
}

export function notEncrypted(label: string): Problem {
  return new Problem(
    'damaged',
    `${label} should be encrypted and is not, so loopnas will not use it. Someone may have replaced it on the server: restore it from a snapshot or a backup`,
  );
}

export async function readHeader({ file, sizeBytes, label }: Image): Promise<Header> {
  const luks = recogniseLuks(await readExtent(file, { start: 0, bytes: LUKS_HEAD_BYTES }));
  if (!luks) throw notEncrypted(label);
  if (luks.version === 1)
    throw new Problem('unsupported', `${label} is LUKS1: run \`cryptsetup convert --type luks2\` on it`);
  const metadataCopies = [0, luks.metadataBytes].map((start) => ({ start, bytes: luks.metadataBytes }));
  return withUndo(async (onFailure) => {
    const copy = await openMemoryFile();
    onFailure(() => copy.close());
    await copy.truncate(sizeBytes);
    const fetch = async (extents: Extent[]): Promise<void> => {
      for (const extent of extents) await copy.writev([await readExtent(file, extent)], extent.start);
    };
    await fetch(metadataCopies);
    const metadata = await readMetadata(copy, label);
    if (metadata.segment.offsetBytes >= sizeBytes)
      throw new Problem('damaged', `${label} ends with its LUKS header: it was cut short`);
    await fetch(metadata.keyslots);
    return { ...metadata, copy, metadataCopies, [Symbol.asyncDispose]: () => copy.close() };
  });
}

/** Tries the current passphrase, and then the previous one. */
export async function unlock(
  image: Image,
  passphrases: Passphrases,
  signal?: AbortSignal,
): Promise<VolumeKey & { isCurrent: boolean }> {
  await using header = await readHeader(image);
  for (const passphrase of [passphrases.current, passphrases.previous]) {
    const hex = passphrase && (await dumpVolumeKey(header.copy, passphrase, signal));
    if (hex) return { ...header.segment, hex, isCurrent: passphrase === passphrases.current };
  }
  throw wrongPassphrase(passphrases, image.label);
}

/**
 * Writes what has changed in the copy since it was read. A keyslot is whole before any metadata lists it,
 * and is wiped only after none does. Of the metadata one copy is always whole.
 */
export async function writeHeader(header: Header, image: ShareFile, label: string): Promise<void> {
  const { keyslots } = await readMetadata(header.copy, label);
  for (const extent of [...keyslots, ...header.metadataCopies, ...header.keyslots]) {
    const wanted = await readExtent(localFile(header.copy), extent);
    if (!wanted.equals(await readExtent(image, extent))) await image.write(wanted, extent.start);
  }
}

async function readMetadata(copy: FileHandle, label: string): Promise<LuksMetadata> {
  const json = await dumpMetadata(copy);
  if (json !== undefined) return parseLuksMetadata(parseJson(json), label);
  throw new Problem(
    'damaged',
    `the LUKS header of ${label} is damaged: restore the image from a snapshot or a backup`,
  );
}

async function readExtent(file: AnyFile, { start, bytes }: Extent): Promise<Buffer> {
  const { buffer, bytesRead } = await file.use((handle) => handle.read(Buffer.alloc(bytes), 0, bytes, start));
  return buffer.subarray(0, bytesRead);
}
