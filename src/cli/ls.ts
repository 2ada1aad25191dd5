import type { V1PersistentVolume } from '@kubernetes/client-node';
import { Command } from 'commander';
import { ifValid, messageOf } from '../base/errors.ts';
import { formatBytes } from '../base/quantity.ts';
import { formatReference } from '../base/reference.ts';
import { readVolume } from '../controller/persistent-volume.ts';
import { hasCluster, KubeClient } from '../kube/client.ts';
import { collections } from '../kube/collections.ts';
import { listAll } from '../kube/follow.ts';
import { pathIdentity } from '../share/source.ts';
import type { MountedShare } from '../share/store.ts';
import { isInPlace, readCatalogue } from '../volume/catalogue.ts';
import { kindOf } from '../volume/kinds/kind.ts';
import type { KnownVolume } from '../volume/scan.ts';
import { totalsOf, type SnapshotTotals } from '../volume/snapshots/inventory.ts';
import { formatAge } from '../status/words.ts';
import { outputOption, printJson, printTable, scanning, warn } from './support/output.ts';
import {
  addShareOptions,
  localOption,
  resolveShare,
  SOURCE_HELP,
  useShare,
  type ShareOptions,
} from './support/share-options.ts';

interface Row {
  folder: string;
  pvName: string;
  claim: string | null;
  type: string;
  encrypted: boolean;
  sizeBytes: number;
  /** Null for a directory, which would have to be walked. */
  usedBytes: number | null;
  holders: { name: string; mode: string }[];
  archived: boolean;
  /** Null with no cluster to ask. */
  hasPv: boolean | null;
  snapshots: SnapshotTotals;
}

interface Listing {
  source: string;
  volumes: Row[];
  totals: { sizeBytes: number; usedBytes: number; shareBytes: number; freeBytes: number; overcommit: number };
  /** With those of volumes that have been deleted. */
  snapshots: Omit<SnapshotTotals, 'newestAt'>;
  trash: { count: number };
}

export const command = addShareOptions(new Command('ls'), 'ls loopnas')
  .summary("list a share's volumes")
  .description(
    'List the volumes on a share: claim, size, space used, holder, snapshots, and whether each is archived or has no PV.',
  )
  .argument('<source>', SOURCE_HELP)
  .addOption(localOption())
  .addOption(outputOption())
  .action(run);

async function run(source: string, options: ShareOptions & { output: string }): Promise<void> {
  const listing = await useShare(await resolveShare(source, options), list);
  if (options.output === 'json') printJson(listing);
  else print(listing);
}

async function list({ share, space }: MountedShare): Promise<Listing> {
  const [known, served] = await Promise.all([
    readCatalogue(share, { ...scanning(), withSnapshots: true }),
    share.isLocal ? undefined : findServed(),
  ]);
  const describe = async (volume: KnownVolume): Promise<Row> => {
    const { record, source, subDir, path, images, markers, snapshots } = volume;
    const isArchived = volume.state === 'archived';
    const sizes = await Promise.all(images.map((image) => share.allocatedBytes(image)));
    return {
      folder: path,
      pvName: record.pvName,
      claim: record.claim ? formatReference(record.claim) : null,
      type: record.fsType ?? kindOf(record),
      encrypted: Boolean(record.encryption),
      sizeBytes: record.sizeBytes,
      usedBytes: images.length > 0 ? sum(sizes) : null,
      holders: markers.map(({ holderName, mode }) => ({ name: holderName, mode })),
      archived: isArchived,
      // A PV may spell the server another way, so its name counts too.
      hasPv: served
        ? served.has(pathIdentity(source, subDir)) || (!isArchived && served.has(record.pvName))
        : null,
      snapshots: totalsOf(snapshots),
    };
  };
  const volumes = await Promise.all(known.filter(isInPlace).map(describe));
  const images = volumes.filter(({ usedBytes }) => usedBytes !== null);
  const usedBytes = sum(images.map((row) => row.usedBytes ?? 0));
  const sizeBytes = sum(images.map((row) => row.sizeBytes));
  const overcommit = sizeBytes / Math.max(1, usedBytes + space.freeBytes);
  const all = totalsOf(known.flatMap(({ snapshots }) => snapshots));
  return {
    source: share.describe(),
    volumes,
    totals: { sizeBytes, usedBytes, shareBytes: space.totalBytes, freeBytes: space.freeBytes, overcommit },
    snapshots: { count: all.count, usedBytes: all.usedBytes },
    trash: { count: known.filter(({ trashed }) => trashed).length },
  };
}

/** The names and locations of the cluster's loopnas PVs. */
async function findServed(): Promise<Set<string> | undefined> {
  if (!hasCluster()) return undefined;
  const served = new Set<string>();
  const add = (pv: V1PersistentVolume): void => {
    const location = ifValid(() => readVolume(pv))?.location;
    if (location) served.add(pathIdentity(location.source, location.subDir)).add(pv.metadata?.name ?? '');
  };
  try {
    await listAll(new KubeClient(), collections.volumes, add);
    return served;
  } catch (error) {
    warn(`cannot tell which volumes have a PV: ${messageOf(error)}`);
    return undefined;
  }
}

function print({ volumes, totals, snapshots, trash }: Listing): void {
  const rows = volumes.map((row) => [
    row.folder,
    row.claim ?? '-',
    row.type,
    formatBytes(row.sizeBytes),
    row.usedBytes === null ? '-' : formatBytes(row.usedBytes),
    row.holders.map(({ name, mode }) => (mode === 'read' ? `${name} (reads)` : name)).join(',') || '-',
    describeSnapshots(row.snapshots),
    [row.encrypted && 'encrypted', row.archived && 'archived', row.hasPv === false && 'no PV']
      .filter(Boolean)
      .join(', '),
  ]);
  printTable([['FOLDER', 'CLAIM', 'TYPE', 'SIZE', 'USED', 'HOLDER', 'SNAPSHOTS', 'NOTE'], ...rows]);
  const { sizeBytes, usedBytes, freeBytes, shareBytes, overcommit } = totals;
  console.log(
    `\nImages of ${formatBytes(sizeBytes)} use ${formatBytes(usedBytes)}. The share has ${formatBytes(freeBytes)} free of ${formatBytes(shareBytes)}.`,
  );
  if (snapshots.count > 0)
    console.log(`Snapshots: ${snapshots.count}, which use ${formatBytes(snapshots.usedBytes)}.`);
  if (trash.count > 0)
    console.log(`Deleted volumes in the trash: ${trash.count}, which \`loopnas trash ls\` lists.`);
  console.log(
    `Overcommit: ${overcommit.toFixed(2)}${overcommit > 1 ? ', so the images could fill the share' : ''}.`,
  );
}

function describeSnapshots({ count, usedBytes, newestAt }: SnapshotTotals): string {
  return newestAt === null ? '-' : `${count} (${formatBytes(usedBytes)}, newest ${formatAge(newestAt)})`;
}

function sum(numbers: number[]): number {
  return numbers.reduce((total, value) => total + value, 0);
}
