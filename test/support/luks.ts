// LUKS images as the server has them. The host may have no dm-crypt, so stock cryptsetup gives the key and OpenSSL decrypts.
import { execFileSync } from 'node:child_process';
import { createDecipheriv } from 'node:crypto';
import { closeSync, openSync, readSync } from 'node:fs';
import { mkdtemp, open, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { execa } from 'execa';

export const PASSPHRASE = 'correct horse, $(battery) "stäple"';

const CHUNK_BYTES = 4 * 1024 ** 2;
const ZEROS = Buffer.alloc(CHUNK_BYTES);

export async function opensWith(image, passphrase) {
  const test = ['open', '--test-passphrase', '--disable-locks', '--key-file=-', image];
  return (await execa('cryptsetup', test, { input: passphrase, reject: false })).exitCode === 0;
}

/** Reads an image's content, decrypted if it is LUKS. A hole reads as zeros, where dm-crypt gives noise. */
export function openImage(image) {
  const [fd, magic] = [openSync(image, 'r'), Buffer.alloc(4)];
  readSync(fd, magic, 0, 4, 0);
  const luks = magic.toString() === 'LUKS' ? unlock(image) : undefined;
  return {
    luks,
    close: () => closeSync(fd),
    read(into, position) {
      const bytes = readSync(fd, into, 0, into.length, position + (luks?.offset ?? 0));
      if (luks && !into.subarray(0, bytes).equals(ZEROS.subarray(0, bytes)))
        decrypt(into.subarray(0, bytes), position, luks);
      return bytes;
    },
  };
}

/** Gives `work` the path of a plain image with the same content. */
export async function withPlainImage(path, work) {
  const image = openImage(path);
  if (!image.luks) return (image.close(), work(path));
  const folder = await mkdtemp(`${tmpdir()}/loopnas-plain-`);
  try {
    await using plain = await open(`${folder}/image`, 'wx');
    const chunk = Buffer.alloc(CHUNK_BYTES);
    for (let position = 0, bytes; (bytes = image.read(chunk, position)) > 0; position += bytes) {
      await (chunk.equals(ZEROS) ? plain.truncate(position + bytes) : plain.write(chunk, 0, bytes, position));
    }
    return await work(`${folder}/image`);
  } finally {
    image.close();
    await rm(folder, { recursive: true });
  }
}

function unlock(image) {
  const dump = (...flags) =>
    execFileSync('cryptsetup', ['luksDump', '-q', '--disable-locks', ...flags, image], {
      input: flags[1] && PASSPHRASE,
      encoding: 'utf8',
    });
  const { offset, sector_size: sectorBytes } = JSON.parse(dump('--dump-json-metadata')).segments[0];
  const hex = dump('--dump-volume-key', '--key-file=-').split('dump:')[1].replace(/\s/g, '');
  return { offset: Number(offset), sectorBytes, key: Buffer.from(hex, 'hex') };
}

function decrypt(data, position, { key, sectorBytes }) {
  for (let at = 0; at < data.length; at += sectorBytes) {
    const [sector, tweak] = [data.subarray(at, at + sectorBytes), Buffer.alloc(16)];
    if (sector.equals(ZEROS.subarray(0, sectorBytes))) continue;
    tweak.writeBigUInt64LE(BigInt((position + at) / 512));
    createDecipheriv('aes-256-xts', key, tweak).update(sector).copy(sector);
  }
}
