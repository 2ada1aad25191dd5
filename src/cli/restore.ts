import { Command, Option } from 'commander';
import { Problem } from '../base/errors.ts';
import { formatReference } from '../base/reference.ts';
import { scanShare, type FoundVolume } from '../volume/scan.ts';
import { printObjects, volumeObjects } from './support/objects.ts';
import { outputOption, showProgress, warn } from './support/output.ts';
import {
  addShareOptions,
  resolveShare,
  SOURCE_HELP,
  useShare,
  type ShareOptions,
} from './support/share-options.ts';

interface Options extends ShareOptions {
  output: string;
  archived?: boolean;
  volume?: string[];
  plugin?: 'flex' | 'csi';
  namespaces: boolean;
}

export const command = addShareOptions(new Command('restore'), 'restore //nas/volumes | kubectl apply -f -')
  .summary("print the PVs and claims that bring a share's volumes back")
  .description(
    'Print the PVs and claims that bring the volumes on a share back into a cluster. It changes nothing, and each PV has the policy Retain.',
  )
  .argument('<source>', SOURCE_HELP)
  .option('--archived', 'include archived volumes')
  .option(
    '--volume <names...>',
    'only these, each by its folder, its PV or namespace/claim; archived ones too',
  )
  .addOption(
    new Option('--plugin <plugin>', 'the kind of PV, in place of what each volume had').choices([
      'flex',
      'csi',
    ]),
  )
  .option('--no-namespaces', "leave out the claims' namespaces")
  .addOption(outputOption('yaml'))
  .action(run);

async function run(source: string, options: Options): Promise<void> {
  const named = await resolveShare(source, options);
  const found = await useShare(named, ({ share }) => scanShare(share, showProgress(), warn));
  const volumes = withDistinctNames(select(found, options));
  if (volumes.length === 0) throw new Problem('missing', `found no volumes to restore in ${source}`);

  const objects = volumes.flatMap(({ record, source: where, subDir }) => {
    const secret = options.secret ? named.secret : (record.secret ?? named.secret);
    const mountOptions = options.mountOptions ?? record.mountOptions;
    const volumePlugin = options.plugin ?? record.volumePlugin;
    return volumeObjects({ ...record, subDir, secret, mountOptions, volumePlugin }, where);
  });
  const namespaces = new Set(
    options.namespaces ? volumes.flatMap(({ record }) => record.claim?.namespace ?? []) : [],
  );
  // Applying a bare namespace over these would take away their labels.
  const missing = [...namespaces].filter((name) => !/^(default|loopnas|kube-.*)$/.test(name));
  printObjects(
    [...missing.map((name) => ({ apiVersion: 'v1', kind: 'Namespace', metadata: { name } })), ...objects],
    options.output,
  );
}

function select(found: FoundVolume[], { volume: wanted, archived }: Options): FoundVolume[] {
  if (wanted) {
    const namesOf = ({ path, record }: FoundVolume): string[] => [
      path,
      record.pvName,
      record.claim ? formatReference(record.claim) : path,
    ];
    const unknown = wanted.find((name) => !found.some((volume) => namesOf(volume).includes(name)));
    if (unknown) throw new Problem('missing', `no volume is called ${unknown}: \`loopnas ls\` lists them`);
    return found.filter((volume) => namesOf(volume).some((name) => wanted.includes(name)));
  }
  const left = archived ? 0 : found.filter(({ isArchived }) => isArchived).length;
  if (left > 0)
    warn(`left out ${left} archived volume${left > 1 ? 's' : ''}: add --archived to restore them`);
  return found.filter(({ isArchived }) => archived || !isArchived);
}

/** A claim's name may have been used again, and a folder may have been copied. The live, newest, unmoved one keeps its names. */
function withDistinctNames(volumes: FoundVolume[]): FoundVolume[] {
  const rank = ({ isArchived, path, record }: FoundVolume): string =>
    `${+!isArchived}${record.createdAt}${+path.endsWith(record.subDir)}`;
  const taken = new Set<string>();
  const distinct = (scope: string, name: string, path: string): string => {
    let free = name;
    for (let count = 2; taken.has(`${scope}/${free}`); count++) free = `${name.slice(0, 240)}-${count}`;
    taken.add(`${scope}/${free}`);
    if (free !== name)
      warn(`another volume is also called ${name}, so the one in ${path} is restored as ${free}`);
    return free;
  };
  return volumes
    .toSorted((a, b) => (rank(a) < rank(b) ? 1 : -1))
    .map((volume) => {
      const { pvName, claim } = volume.record;
      const names = {
        pvName: distinct('', pvName, volume.path),
        claim: claim && { ...claim, name: distinct(claim.namespace, claim.name, volume.path) },
      };
      return { ...volume, record: { ...volume.record, ...names } };
    });
}
