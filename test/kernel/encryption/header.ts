import { createHash } from 'node:crypto';
import { readFileSync, writeFileSync } from 'node:fs';

const COPY_BYTES = 16_384;
const CHECKSUM = [448, 512];

/** Changes both copies of a LUKS2 header's metadata, as a server can without any passphrase. */
export function editMetadata(image, edit) {
  const bytes = readFileSync(image);
  for (const start of [0, COPY_BYTES]) {
    const copy = bytes.subarray(start, start + COPY_BYTES);
    const metadata = JSON.parse(copy.toString('utf8', 4096).replaceAll('\0', ''));
    edit(metadata);
    copy.fill(0, 4096).write(JSON.stringify(metadata), 4096);
    createHash('sha256')
      .update(copy.fill(0, ...CHECKSUM))
      .digest()
      .copy(copy, CHECKSUM[0]);
  }
  writeFileSync(image, bytes);
}
