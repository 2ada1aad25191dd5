import { Command, Option } from 'commander';
import { Problem } from '../base/errors.ts';
import { formatReference, parseReference, type Reference } from '../base/reference.ts';
import { hasClaim } from '../volume/format/identity.ts';
import type { VolumeRecord } from '../volume/format/record.ts';
import { chooseVolumes, type Selection } from '../volume/restore.ts';
import { KEEP_ANNOTATION } from '../volume/settings/policies.ts';
import type { Snapshot } from '../volume/snapshots/store.ts';
import { restoreBackups } from './restore-backups.ts';
import { namespaceObjects, printObjects, volumeObjects } from './support/objects.ts';
import { outputOption, scanning, warn } from './support/output.ts';
import { addRepositoryOptions, type RepositoryOptions } from './support/repository-options.ts';
import {
  addShareOptions,
  localOption,
  resolveShare,
  SOURCE_HELP,
  volumesOf,
  type ShareOptions,
} from './support/share-options.ts';

interface Options extends ShareOptions, RepositoryOptions, Selection {
  fromBackup?: boolean;
  output: string;
  plugin?: 'flex' | 'csi';
  namespaces: boolean;
  encryptionSecret?: string;
}

export const command = addShareOptions(
  addRepositoryOptions(new Command('restore')),
  'restore //nas/volumes | kubectl apply -f -',
)
  .summary("print the PVs and claims that bring a share's volumes back")
  .description(
    'Print the PVs and claims that bring the volumes on a share back into a cluster. It changes nothing, and each PV has the policy Retain.',
  )
  .argument('<source>', SOURCE_HELP)
  .addOption(
    new Option(
      '--from-backup',
      'print a claim for each volume in the repository, and do not ask the share',
    ).conflicts(['archived', 'nested', 'plugin', 'local', 'encryptionSecret']),
  )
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
  .option(
    '--encryption-secret <[namespace/]name>',
    'the Secret of the encrypted volumes, in place of the one that each had',
  )
  .addOption(localOption())
  .option('--no-namespaces', "leave out the claims' namespaces")
  .addOption(outputOption('yaml'))
  .action(run);

async function run(source: string, options: Options): Promise<void> {
  if (options.fromBackup) return restoreBackups(source, options);
  const named = await resolveShare(source, options);
  const found = await volumesOf(named, 'restore').list(named.access, { ...scanning(), withSnapshots: true });
  const volumes = chooseVolumes(found, options, warn);
  for (const { state, record, snapshots } of options.volume ? [] : found)
    if (state === 'gone' && record.claim && !volumes.some((other) => hasClaim(other.record, record.claim)))
      warn(
        `${formatReference(record.claim)} has left only snapshots: give a new claim the annotation loopnas/from-snapshot: ${record.claim.name}/${snapshots.at(-1)?.name}, or its class onExisting: restore`,
      );
  if (volumes.length === 0) throw new Problem('missing', `found no volumes to restore in ${source}`);

  const objects = volumes.flatMap(({ record, source: where, subDir, snapshots }) => {
    const secrets = secretsFor(record, named.secret, options);
    const mountOptions = options.mountOptions ?? record.mountOptions;
    const volumePlugin = options.plugin ?? record.volumePlugin;
    // Anyone who can write the share can edit a record, and the class says what was asked for.
    const encrypted = named.volumeClass?.location.encrypted && record.storageClass === named.volumeClass.name;
    if (encrypted && !record.encryption)
      warn(`${record.pvName} is not encrypted, as its class is, so no node will mount it`);
    const policies = policiesFor(record, snapshots);
    return volumeObjects(
      { ...record, subDir, ...secrets, mountOptions, volumePlugin, policies },
      where,
      encrypted,
    );
  });
  const records = options.namespaces ? volumes.map(({ record }) => record) : [];
  printObjects([...namespaceObjects(records), ...objects], options.output);
}

/** `--secret` names a login, which need not have an encrypted volume's passphrase. */
function secretsFor(
  record: VolumeRecord,
  named: Reference | undefined,
  options: Options,
): Pick<VolumeRecord, 'secret' | 'encryptionSecret'> {
  const given =
    options.encryptionSecret && record.encryption
      ? parseReference('--encryption-secret', options.encryptionSecret)
      : undefined;
  if (record.encryption && !record.encryptionSecret) return { secret: given ?? record.secret ?? named };
  return {
    secret: options.secret ? named : (record.secret ?? named),
    encryptionSecret: given ?? record.encryptionSecret,
  };
}

/** A record of version 0.1 does not say how many snapshots its claim kept, and its class may keep fewer. */
function policiesFor(record: VolumeRecord, snapshots: Snapshot[]): VolumeRecord['policies'] {
  if (record.policies || !snapshots.some((one) => one.record.origin === 'schedule')) return record.policies;
  warn(
    `${record.pvName} does not say how many snapshots it kept, so its claim keeps all: change its annotation ${KEEP_ANNOTATION}`,
  );
  return { annotations: { [KEEP_ANNOTATION]: 'all' } };
}
