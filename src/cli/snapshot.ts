import { Command } from 'commander';
import { Problem } from '../base/errors.ts';
import { formatBytes } from '../base/quantity.ts';
import { formatReference } from '../base/reference.ts';
import { formatSnapshotId } from '../csi/snapshot-id.ts';
import { parseMountOptions } from '../share/options.ts';
import type { MountedShare } from '../share/pool.ts';
import { InUse } from '../volume/fencing/protocol.ts';
import { createSnapshot } from '../volume/snapshots/create.ts';
import { rollBack } from '../volume/snapshots/rollback.ts';
import { ambiguous, selectSnapshots, selectVolume } from '../volume/snapshots/select.ts';
import {
  deleteSnapshot,
  folderOf,
  imagePathOf,
  parseSnapshotName,
  readSnapshot,
  snapshotSetOf,
} from '../volume/snapshots/store.ts';
import { formatAge, outputOption, printJson, printTable, showProgress, warn } from './support/output.ts';
import {
  addShareOptions,
  operator,
  resolveShare,
  SOURCE_HELP,
  useShare,
  VOLUME_HELP,
  type ShareOptions,
} from './support/share-options.ts';

type Action = (mounted: MountedShare, volume: string, name: string) => Promise<string>;

export const command = new Command('snapshot')
  .description('make, list and remove snapshots of image volumes, or roll a volume back to one')
  .addCommand(onOne('create', 'copy a volume as it is now, whether a pod uses it or not', create))
  .addCommand(
    addShareOptions(new Command('ls'), 'snapshot ls loopnas')
      .description('list snapshots, also those of volumes that have been deleted')
      .argument('<source>', SOURCE_HELP)
      .argument('[volume]', VOLUME_HELP)
      .addOption(outputOption())
      .action(list),
  )
  .addCommand(onOne('rm', 'delete a snapshot', remove))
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
    .action(async (source: string, volume: string, text: string, options: ShareOptions) => {
      const name = parseSnapshotName("the snapshot's name", text);
      console.log(
        await useShare(await resolveShare(source, options), (mounted) => action(mounted, volume, name)),
      );
    });
}

async function create(mounted: MountedShare, volume: string, name: string): Promise<string> {
  const { share } = mounted;
  const progress = showProgress();
  const { folder, record } = await selectVolume({ share, progress, warn }, volume);
  const place = { ...snapshotSetOf(folder, record), name };
  if ((await readSnapshot(share, place))?.isWhole)
    throw new Problem('exists', `${volume} has a snapshot called ${name} already: choose another name`);
  const requester = operator('snapshot');
  await createSnapshot({
    mounted,
    folder,
    pvName: record.pvName,
    name,
    origin: 'manual',
    requester,
    progress,
  });
  return `made ${share.describe(folderOf(place))}`;
}

async function remove({ share }: MountedShare, volume: string, name: string): Promise<string> {
  const all = await selectSnapshots({ share, progress: showProgress(), warn }, volume);
  const named = all.filter((snapshot) => snapshot.name === name);
  const [snapshot] = named;
  if (!snapshot)
    throw new Problem(
      'missing',
      `${volume} has no snapshot called ${name}: \`loopnas snapshot ls\` lists them`,
    );
  if (named.length > 1)
    throw ambiguous(
      volume,
      named.map(({ pvName }) => pvName),
    );
  await deleteSnapshot(share, snapshot);
  return `removed ${share.describe(folderOf(snapshot))}`;
}

async function rollback(mounted: MountedShare, volume: string, name: string): Promise<string> {
  const progress = showProgress();
  const { folder } = await selectVolume({ share: mounted.share, progress, warn }, volume);
  try {
    const kept = await rollBack({ mounted, folder, name, requester: operator('rollback'), progress });
    return `rolled ${volume} back to ${name}. What it had is now the snapshot ${kept}`;
  } catch (error) {
    if (!(error instanceof InUse)) throw error;
    throw new Problem('busy', `${volume} is in use by ${error.holders}: stop its pods, then roll it back`);
  }
}

async function list(
  source: string,
  volume: string | undefined,
  options: ShareOptions & { output: string },
): Promise<void> {
  const named = await resolveShare(source, options);
  const reach = { source: named.access.source, options: parseMountOptions([named.mountOptions], 'image') };
  const rows = await useShare(named, async ({ share }) => {
    const snapshots = await selectSnapshots({ share, progress: showProgress(), warn }, volume);
    return Promise.all(
      snapshots
        .filter(({ isWhole }) => isWhole)
        .map(async (place) => {
          const {
            createdAt,
            origin,
            sizeBytes,
            volume: { claim },
          } = place.record;
          return {
            name: place.name,
            pvName: place.pvName,
            claim: claim ? formatReference(claim) : null,
            createdAt,
            origin,
            sizeBytes,
            usedBytes: await share.allocatedBytes(imagePathOf(place)),
            image: imagePathOf(place),
            handle: formatSnapshotId({ ...reach, place }),
          };
        }),
    );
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
