import { Command } from 'commander';
import { Problem } from '../base/errors.ts';
import { formatReference, parseReference } from '../base/reference.ts';
import { hasCluster, KubeClient } from '../kube/client.ts';
import type { VolumeRecord } from '../volume/format/record.ts';
import { requireEntry } from '../volume/trash/names.ts';
import { namespaceObjects, printObjects, volumeObjects } from './support/objects.ts';
import { outputOption, warn } from './support/output.ts';
import {
  addShareOptions,
  resolveShare,
  SOURCE_HELP,
  VOLUME_HELP,
  volumesOf,
  type ShareOptions,
} from './support/share-options.ts';

interface Options extends ShareOptions {
  output: string;
  claim?: string;
}

export const command = addShareOptions(
  new Command('undelete'),
  'undelete loopnas default/photos | kubectl apply -f -',
)
  .summary('take a volume out of the trash, and print its PV and claim')
  .description(
    'Take a volume out of the trash, and print its PV and claim, and its namespace if that has gone. The PV has the policy Retain. If the output is lost, `restore --volume` prints it again.',
  )
  .argument('<source>', SOURCE_HELP)
  .argument('<volume>', VOLUME_HELP)
  .option('--claim <[namespace/]name>', 'give it this claim in place of its old one')
  .addOption(outputOption('yaml'))
  .action(run);

async function run(source: string, volume: string, options: Options): Promise<void> {
  const named = await resolveShare(source, options);
  const volumes = volumesOf(named, 'undelete', { asksCluster: true });
  const entry = requireEntry(await volumes.listTrash(named.access, warn), volume);
  const old = entry.record.claim;
  const claim =
    options.claim === undefined ? old : parseReference('--claim', options.claim, old?.namespace ?? 'default');
  const client = hasCluster() ? new KubeClient() : undefined;
  if (client) await requireFreeNames(client, { ...entry.record, claim });
  const hasNamespace = Boolean(await client?.namespace(claim?.namespace));

  const record = await volumes.undelete(named.access, entry, claim);
  const objects = volumeObjects({ ...record, secret: record.secret ?? named.secret }, named.access.source);
  printObjects([...namespaceObjects(hasNamespace ? [] : [record]), ...objects], options.output);
}

async function requireFreeNames(client: KubeClient, { pvName, claim }: VolumeRecord): Promise<void> {
  if (await client.volume(pvName))
    throw new Problem('busy', `the PV ${pvName} is still being deleted: run this again when it has gone`);
  if (claim && (await client.claim(claim)))
    throw new Problem(
      'exists',
      `there is a new claim ${formatReference(claim)}: delete that first, or give the volume another name with --claim`,
    );
}
