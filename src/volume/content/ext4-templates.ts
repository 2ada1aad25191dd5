// mkfs is most of the work of a claim, and claims come in batches of one size. So its result is used again.
import { GiB } from '../../base/quantity.ts';
import { unattended } from '../../base/time.ts';
import { withNewIdentity, type Piece } from '../../linux/ext4-identity.ts';
import { makeFilesystem, type Layout } from '../../linux/mkfs.ts';
import { findData, localFile } from './copy.ts';
import { mapData } from './data-map.ts';

/** Up to this size a template takes under 4 MiB. */
export const MAX_TEMPLATE_BYTES = 256 * GiB;
/** A filesystem's times are those of its template. */
const LIFE_MS = 300_000;
const MAX_TEMPLATES = 4;
/** Writing these zeros is cheaper than another request. */
const MAX_GAP_BYTES = 65_536;
const READ_BYTES = 1_048_576;

const templates = new Map<string, Promise<Piece[]>>();

/** All of a new filesystem that is not zeros. */
export async function makeExt4Pieces(sizeBytes: number, layout: Layout): Promise<Piece[]> {
  const key = [sizeBytes, layout.uid, layout.gid, layout.mode, layout.hasProjects].join();
  let template = templates.get(key);
  if (!template) {
    template = makeTemplate(sizeBytes, layout);
    const [oldest = ''] = templates.set(key, template).keys();
    if (templates.size > MAX_TEMPLATES) templates.delete(oldest);
    template.then(
      () => setTimeout(() => templates.delete(key), LIFE_MS).unref(),
      () => templates.delete(key),
    );
  }
  return withNewIdentity(await template);
}

async function makeTemplate(sizeBytes: number, layout: Layout): Promise<Piece[]> {
  // Other claims may wait for this template, so the end of one does not stop it.
  await using file = await makeFilesystem('ext4', sizeBytes, layout, unattended.signal);
  const pieces: Piece[] = [];
  const buffer = Buffer.allocUnsafe(READ_BYTES);
  for (const { start, bytes } of (await mapData(localFile(file))).extents) {
    for (let at = start; at < start + bytes; at += READ_BYTES) {
      const { bytesRead } = await file.read(buffer, 0, Math.min(READ_BYTES, start + bytes - at), at);
      for (const run of findData(buffer.subarray(0, bytesRead)))
        append(pieces, at + run.start, buffer.subarray(run.start, run.start + run.bytes));
    }
  }
  return pieces;
}

function append(pieces: Piece[], start: number, data: Buffer): void {
  const last = pieces.at(-1);
  const gapBytes = last ? start - last.start - last.data.length : Infinity;
  if (last && gapBytes <= MAX_GAP_BYTES) last.data = Buffer.concat([last.data, Buffer.alloc(gapBytes), data]);
  else pieces.push({ start, data: Buffer.from(data) });
}
