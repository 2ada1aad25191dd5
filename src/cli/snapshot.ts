import { Command } from 'commander';
import { Problem } from '../base/errors.ts';
import { formatBytes } from '../base/quantity.ts';
import { formatReference } from '../base/reference.ts';
import { formatSnapshotId } from '../csi/snapshot-id.ts';
import { hasCluster } from '../kube/client.ts';
import { parseMountOptions } from '../share/options.ts';
import { formatSource } from '../share/source.ts';
import { readCatalogue } from '../volume/catalogue.ts';
import { InUse } from '../volume/fencing/protocol.ts';
import { directoryRefusal } from '../volume/snapshots/create.ts';
import { folderOf, imagePathOf, parseSnapshotName, type Snapshot } from '../volume/snapshots/store.ts';
import { formatAge } from '../status/words.ts';
import { outputOption, printJson, printTable, scanning, showProgress, warn } from './support/output.ts';
import {
  addShareOptions,
  localOption,
  resolveShare,
  SOURCE_HELP,
  useShare,
  VOLUME_HELP,
  volumesOf,
  type NamedShare,
  type ShareOptions,
} from './support/share-options.ts';
import { pickSnapshot, snapshotsCalled } from './support/snapshots.ts';

type Options = ShareOptions & { force?: boolean };
type Action = (named: NamedShare, volume: string, name: string, options: Options) => Promise<string>;

export const command = new Command('snapshot')
  .description('make, list and remove snapshots of image volumes, or roll a volume back to one')
  .addCommand(onOne('create', 'copy a volume as it is now, whether a pod uses it or not', create))
  .addCommand(
    addShareOptions(new Command('ls'), 'snapshot ls loopnas')
      .description('list snapshots, also those of volumes that have been deleted')
      .argument('<source>', SOURCE_HELP)
      .argument('[volume]', VOLUME_HELP)
      .addOption(localOption())
      .addOption(outputOption())
      .action(list),
  )
  .addCommand(
    onOne('rm', 'delete a snapshot', remove).option('--force', 'even if a VolumeSnapshot may still offer it'),
  )
  .addCommand(
    onOne(
      'rollback',
      "give a volume that no pod uses a snapshot's content, and keep what it had as another snapshot",
      rollback,
    ),
  );

function onOne(verb: string, description: string, action: Action): Command {
  return addShareOptions(new Command(verb), `snapshot ${verb} loopnas default/photos before-upgrade`)
    .description(description)
    .argument('<source>', SOURCE_HELP)
    .argument('<volume>', VOLUME_HELP)
    .argument('<name>', "the snapshot's name")
    .action(async (source: string, volume: string, text: string, options: Options) => {
      const name = parseSnapshotName("the snapshot's name", text);
      console.log(await action(await resolveShare(source, options), volume, name, options));
    });
}

async function create(named: NamedShare, volume: string, name: string): Promise<string> {
  const volumes = volumesOf(named, 'snapshot');
  const progress = showProgress();
  const found = await volumes.find(named.access, volume, { progress, warn });
  if (found.volumeType === 'directory') throw directoryRefusal(volume);
  if ((await volumes.listSnapshots(found)).snapshots.some((one) => one.name === name && one.isWhole))
    throw new Problem('exists', `${volume} has a snapshot called ${name} already: choose another name`);
  return `made ${addressOf(named, await volumes.snapshot(found, { name, origin: 'manual' }, progress))}`;
}

async function remove(named: NamedShare, volume: string, name: string, { force }: Options): Promise<string> {
  const volumes = volumesOf(named, 'snapshot', { asksCluster: !force });
  const all = await volumes.list(named.access, { ...scanning(), withSnapshots: true });
  const snapshot = pickSnapshot(snapshotsCalled(all, volume), volume, name);
  const offeredBy = await volumes.findOffer(named.access.source, snapshot);
  if (offeredBy)
    throw new Problem(
      'busy',
      `the VolumeSnapshot ${offeredBy} offers ${name}: delete that and its content, or add --force`,
    );
  if (snapshot.record.origin === 'api' && !force && !hasCluster())
    throw new Problem(
      'busy',
      `${name} was made for a VolumeSnapshot, which may still offer it: run this in the cluster, or add --force`,
    );
  await volumes.removeSnapshot(named.access, snapshot);
  return `removed ${addressOf(named, snapshot)}`;
}

async function rollback(named: NamedShare, volume: string, name: string): Promise<string> {
  const volumes = volumesOf(named, 'rollback');
  const progress = showProgress();
  const found = await volumes.find(named.access, volume, { progress, warn });
  try {
    const kept = await volumes.rollBack(found, name, progress);
    return `rolled ${volume} back to ${name}. What it had is now the snapshot ${kept}`;
  } catch (error) {
    if (!(error instanceof InUse)) throw error;
    throw new Problem('busy', `${volume} is in use by ${error.holders}: stop its pods, then roll it back`);
  }
}

function addressOf({ access }: NamedShare, snapshot: Snapshot): string {
  return `${formatSource(access.source)}/${folderOf(snapshot)}`;
}

async function list(
  source: string,
  volume: string | undefined,
  options: ShareOptions & { output: string },
): Promise<void> {
  const named = await resolveShare(source, options);
  const reach = { source: named.access.source, options: parseMountOptions([named.mountOptions], 'image') };
  const rows = await useShare(named, async ({ share }) => {
    const all = await readCatalogue(share, { ...scanning(), withSnapshots: true });
    const snapshots =
      volume === undefined ? all.flatMap((one) => one.snapshots) : snapshotsCalled(all, volume);
    return snapshots
      .filter(({ isWhole }) => isWhole)
      .map((place) => {
        const { createdAt, origin, sizeBytes, volume } = place.record;
        return {
          name: place.name,
          pvName: place.pvName,
          claim: volume.claim ? formatReference(volume.claim) : null,
          createdAt,
          origin,
          sizeBytes,
          usedBytes: place.usedBytes,
          image: imagePathOf(place),
          handle: formatSnapshotId({ ...reach, place }),
        };
      });
  });
  if (options.output === 'json') return printJson(rows);
  printTable([
    ['CLAIM', 'NAME', 'AGE', 'SIZE', 'USED', 'ORIGIN', 'PV'],
    ...rows.map((row) => [
      row.claim ?? '-',
      row.name,
      formatAge(row.createdAt),
      formatBytes(row.sizeBytes),
      formatBytes(row.usedBytes),
      row.origin,
      row.pvName,
    ]),
  ]);
}
