import { open } from 'node:fs/promises';
import { readVolumeKey } from '../../../linux/dm-crypt.ts';
import { capacityBytes, devicePath } from '../../../linux/loop.ts';
import { ShareFile } from '../../../share/share.ts';
import { notEncrypted, unlock } from '../../../volume/encryption/header.ts';
import {
  parsePassphrases,
  wrongPassphrase,
  type Passphrases,
} from '../../../volume/encryption/passphrases.ts';
import type { PublishRequest } from '../../calls/request.ts';
import type { LiveAttachment } from '../../devices/attachments.ts';
import type { ImageToAttach } from './behaviour.ts';

export function passphrasesOf({ secret, location: { encryptionSecret } }: PublishRequest): Passphrases {
  return parsePassphrases(
    secret && encryptionSecret ? { ...secret, label: `Secret ${encryptionSecret}` } : secret,
  );
}

/** A volume that is open for one pod is not open for all: the next must have a passphrase that gives the same key. */
export async function provePassphrase(
  {
    request,
    image,
    progress,
  }: { request: PublishRequest; image: ImageToAttach; progress: { signal: AbortSignal } },
  { crypt, loop }: LiveAttachment,
): Promise<void> {
  const { share } = image.mounted;
  const label = share.describe(image.subDir);
  if (!crypt && image.passphrases) throw notEncrypted(label);
  if (!crypt) return;
  const passphrases = passphrasesOf(request);
  await using file = new ShareFile(share, await open(devicePath(loop), 'r'));
  const { hex } = await unlock({ file, label, sizeBytes: capacityBytes(loop) }, passphrases, progress.signal);
  if (hex.reveal() !== (await readVolumeKey(crypt.label)).hex.reveal())
    throw wrongPassphrase(passphrases, label);
}
