import { Command, Option } from 'commander';
import { Problem } from '../base/errors.ts';
import { chooseVolumes, type Selection } from '../volume/restore.ts';
import { scanShare } from '../volume/scan.ts';
import { printObjects, volumeObjects } from './support/objects.ts';
import { outputOption, showProgress, warn } from './support/output.ts';
import {
  addShareOptions,
  resolveShare,
  SOURCE_HELP,
  useShare,
  type ShareOptions,
} from './support/share-options.ts';

interface Options extends ShareOptions, Selection {
  output: string;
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
    '--nested',
    "include volumes inside another namespace's directory volume, whose pods could have faked them",
  )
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
  const volumes = chooseVolumes(found, options, warn);
  if (volumes.length === 0) throw new Problem('missing', `found no volumes to restore in ${source}`);

  const objects = volumes.flatMap(({ record, source: where, subDir }) => {
    const secret = options.secret ? named.secret : (record.secret ?? named.secret);
    const mountOptions = options.mountOptions ?? record.mountOptions;
    const volumePlugin = options.plugin ?? record.volumePlugin;
    // Anyone who can write the share can edit a record, and the class says what was asked for.
    const encrypted = named.volumeClass?.location.encrypted && record.storageClass === named.volumeClass.name;
    if (encrypted && !record.encryption)
      warn(`${record.pvName} is not encrypted, as its class is, so no node will mount it`);
    return volumeObjects({ ...record, subDir, secret, mountOptions, volumePlugin }, where, encrypted);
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
