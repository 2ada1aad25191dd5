// Measures a volume, and refuses a copy that cannot succeed.
import { Problem } from '../../base/errors.ts';
import { formatBytes, formatQuantity, MiB } from '../../base/quantity.ts';
import { tooFull } from '../../volume/content/room.ts';
import type { FileEntry } from '../../volume/files/entry.ts';
import { checkFitForShare } from '../../volume/files/share-fit.ts';
import { workingSpaceBytes } from '../../volume/format/size.ts';
import { accessTo, hasLinks, type Mover } from '../context.ts';
import type { CopyOrder, ResultOf } from '../order.ts';
import { sizeOfDevice } from './device-passes.ts';
import { listTree, parseFacts, readable, type Listing } from './listing.ts';
import { withOriginal } from './original.ts';

const TYPES: Record<string, FileEntry['type']> = { f: 'file', d: 'directory', l: 'link' };
/** No filesystem leaves more of its image to files. */
const USABLE_PART = 0.97;

export async function survey(mover: Mover, order: CopyOrder): Promise<ResultOf<'survey'>> {
  const { original, place, plan } = order;
  mover.progress.report('measuring the volume');
  const found = await withOriginal(mover, original, mover.progress.signal, async (shown) => {
    if (original.isBlock) return { bytes: requireDeviceFit(order, await sizeOfDevice(shown.path)), files: 0 };
    const listing = await listTree(shown.path, shown.hidden, shown.signal);
    await shown.confirm();
    requireFilesFit(order, listing);
    return { bytes: listing.bytes, files: listing.files.size };
  });
  // How much of a raw block volume is in use shows only as it is read.
  const sparseBytes = original.isBlock && !plan.encryption ? 0 : found.bytes;
  const neededBytes = plan.allocation === 'full' ? plan.sizeBytes : sparseBytes;
  await mover.store.use(
    accessTo(place),
    async ({ share }) => {
      const space = await share.ping();
      if (space.freeBytes - neededBytes < workingSpaceBytes(space))
        throw tooFull(share, space.freeBytes, workingSpaceBytes(space), neededBytes);
    },
    { create: true },
  );
  return found;
}

/** How to get a volume of `size`, which is words such as `at least 2Gi`. */
export function resizeAdvice({ ending }: CopyOrder, size: string): string {
  return ending === 'held' ? `give --size, with ${size}` : `make the claim again, and ask for ${size}`;
}

export function requireDeviceFit(order: CopyOrder, bytes: number): number {
  if (bytes <= order.plan.sizeBytes) return bytes;
  throw new Problem(
    'range',
    `a raw block volume cannot become smaller: ${resizeAdvice(order, `at least ${formatQuantity(bytes)}`)}`,
  );
}

export function requireFilesFit(order: CopyOrder, { files, bytes }: Listing): void {
  const { plan, place } = order;
  if (plan.volumeType === 'directory') {
    const check = checkFitForShare({ hasLinks: hasLinks(place) });
    for (const [path, facts] of files)
      check({ path: readable(path), type: TYPES[parseFacts(facts).type] ?? 'special' });
  } else if (bytes > plan.sizeBytes * USABLE_PART) {
    const roomy = formatQuantity(Math.ceil((bytes * 1.25) / (64 * MiB)) * 64 * MiB);
    throw new Problem(
      'range',
      `the files take ${formatBytes(bytes)}, and do not fit in ${formatQuantity(plan.sizeBytes)}: ${resizeAdvice(order, `${roomy} or more`)}`,
    );
  }
}
