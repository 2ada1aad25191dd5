import { Command, Option } from 'commander';
import { Problem } from '../base/errors.ts';
import { isObjectName, parseReference } from '../base/reference.ts';
import { quote } from '../base/text.ts';
import { hasCluster } from '../kube/client.ts';
import { HEADER_BYTES } from '../linux/cryptsetup.ts';
import { parseFolder, splitPath } from '../share/path.ts';
import { formatFields, passphraseSecretOf, type VolumeRecord } from '../volume/format/record.ts';
import { printObjects, volumeObjects } from './support/objects.ts';
import { outputOption, warn } from './support/output.ts';
import { PASSPHRASE_HELP, passphraseReader } from './support/passphrases.ts';
import {
  addShareOptions,
  findClass,
  resolveShare,
  SOURCE_HELP,
  volumesOf,
  type ShareOptions,
} from './support/share-options.ts';

interface Options extends ShareOptions {
  output: string;
  name?: string;
  subDir?: string;
  claim?: string;
  class?: string;
  plugin?: 'flex' | 'csi';
}

export const command = addShareOptions(
  new Command('import'),
  'import //nas/volumes photos.img --claim default/photos | kubectl apply -f -',
)
  .summary('adopt a bare image that is on the share, and print its PV')
  .description(
    'Adopt a bare ext2, ext3, ext4 or xfs image, plain or in LUKS2, and print its PV. The file is moved into a folder of its own, not copied, and must not be mounted.',
  )
  .argument('<source>', SOURCE_HELP)
  .argument('<image>', "the file's path below the source")
  .option('--name <name>', "the PV's name (default: from the file's name)")
  .option('--sub-dir <folder>', "the volume's folder (default: the PV's name)")
  .option('--claim <[namespace/]name>', 'also print a claim that binds to the PV')
  .option('--class <name>', "the PV's StorageClass (default: that of the share)")
  .addOption(
    new Option('--plugin <plugin>', "the kind of PV (default: the class's, or flex)").choices([
      'flex',
      'csi',
    ]),
  )
  .addOption(outputOption('yaml'))
  .addHelpText('after', PASSPHRASE_HELP)
  .action(run);

async function run(source: string, image: string, options: Options): Promise<void> {
  const imagePath = parseFolder('the image', image);
  const pvName = options.name ?? nameFromFile(imagePath);
  if (!isObjectName(pvName))
    throw new Problem(
      'invalid',
      `${quote(pvName)} cannot name a PV: give --name with lower-case letters, digits and dashes`,
    );
  const claim = options.claim === undefined ? undefined : parseReference('--claim', options.claim, 'default');
  // The folder cannot have the name of the file, which is still there.
  const subDir = parseFolder(
    '--sub-dir',
    options.subDir ?? (pvName === imagePath.toLowerCase() ? `${pvName}-volume` : pvName),
  );

  const named = await resolveShare(source, options);
  const volumeClass = options.class && hasCluster() ? await findClass(options.class) : named.volumeClass;
  // That of an encrypted class has the passphrase.
  const secret =
    (options.secret === undefined && volumeClass?.location.encrypted && volumeClass.nodeSecret) ||
    named.secret;
  const wanted: VolumeRecord = {
    ...formatFields(volumeClass?.location.encrypted ? HEADER_BYTES : undefined),
    pvName,
    claim,
    volumeType: 'image',
    subDir,
    sizeBytes: 0,
    allocation: 'sparse',
    createdAt: new Date().toISOString(),
    storageClass: options.class ?? named.volumeClass?.name,
    accessModes: ['ReadWriteOnce'],
    volumePlugin: options.plugin ?? volumeClass?.volumePlugin ?? 'flex',
    mountOptions: named.mountOptions,
    onDelete: volumeClass?.location.onDelete ?? 'delete',
    allowedTopologies: volumeClass?.allowedTopologies,
    secret,
    encryptionSecret: volumeClass?.encryptionSecret,
  };
  const order = {
    access: named.access,
    plan: wanted,
    readPassphrases: passphraseReader({ ...named, secret: passphraseSecretOf(wanted) }, options),
  };
  const record = await volumesOf(named, 'import').adopt(order, imagePath);
  if (!record.secret && named.access.credentials.username)
    warn('the PV names no Secret, so nodes would log in as a guest: add one, or give --secret');
  printObjects(volumeObjects(record, named.access.source), options.output);
}

function nameFromFile(path: string): string {
  const stem = splitPath(path).name.replace(/\.[^.]*$/, '');
  return stem
    .toLowerCase()
    .replace(/[^a-z0-9]+/g, '-')
    .replace(/^-|-$/g, '');
}
