import * as z from 'zod';
import { Problem } from '../../base/errors.ts';
import { choice, parseFields } from '../../base/fields.ts';
import { LOOPNAS } from '../../base/names.ts';
import { isObjectName, parseReference, type Reference } from '../../base/reference.ts';
import { limitLength, quote } from '../../base/text.ts';
import { parseInterval } from '../../base/time.ts';
import type { FsType } from '../../linux/mkfs.ts';
import { checkFilesystemOptions, parseMountOptions } from '../../share/options.ts';
import { lineage, parseFolder, parseSubDir } from '../../share/path.ts';
import { parseSource } from '../../share/source.ts';
import type { VolumeRecord } from '../format/record.ts';
import { DEFAULT_BACKUP_KEEP, DEFAULT_SNAPSHOT_KEEP, parseKeep } from './keep.ts';
import { locationFields, refuseEncryptedDirectory, type VolumeLocation } from './location.ts';
import { DEFAULT_KEEP_DELETED, parseAutoGrow, parseKeepDeleted, type ClassPolicies } from './policies.ts';
import { parseSchedule } from './schedule.ts';

/** A StorageClass, applied to one claim. */
export interface VolumeClass {
  location: Omit<VolumeLocation, 'readOnlyMany'>;
  claimNamedDepth?: VolumeRecord['claimNamedDepth'];
  volumePlugin: VolumeRecord['volumePlugin'];
  fsType: FsType;
  /** Whether the class asks for it. If not, a clone keeps its original's. */
  namesFsType: boolean;
  allocation: VolumeRecord['allocation'];
  onExisting: 'refuse' | 'reuse' | 'restore';
  /** How long a node may be unreachable before its pods leave it. 0 is for ever. */
  failoverAfterMs: number;
  policies: ClassPolicies;
  /** The Secret with which the controller logs in, and the one for nodes. Usually the same. */
  controllerSecret?: Reference;
  nodeSecret?: Reference;
  /** The Secret with the passphrase, where that is not the nodes' login. */
  encryptionSecret?: Reference;
}

export interface VolumeNames {
  pvName: string;
  claim?: Reference;
}

const CSI = 'csi.storage.k8s.io/';
const secretRoles = [
  'provisioner',
  'node-stage',
  'node-publish',
  'node-expand',
  'controller-expand',
  'controller-publish',
];

export const classSchema = z.object({
  ...locationFields,
  volumeType: choice('image', 'directory').optional(),
  createSubDir: choice('true', 'false').default('true'),
  onExisting: choice('refuse', 'reuse', 'restore').default('refuse'),
  secretName: z.string().optional(),
  secretNamespace: z.string().optional(),
  encryptionSecret: z.string().optional(),
  volumePlugin: choice('flex', 'csi').default('flex'),
  fsType: choice('ext4', 'xfs').optional(),
  // A class of csi-driver-smb may name the share's.
  [`${CSI}fstype` as const]: choice('ext4', 'xfs', 'cifs', 'smb')
    .transform((word) => (word === 'ext4' || word === 'xfs' ? word : undefined))
    .optional(),
  allocation: choice('sparse', 'full').default('sparse'),
  failoverAfter: z.string().default('off'),
  snapshotSchedule: z.string().default('off'),
  snapshotKeep: z.string().default(DEFAULT_SNAPSHOT_KEEP),
  backupSecret: z.string().optional(),
  backupSchedule: z.string().optional(),
  backupKeep: z.string().optional(),
  keepDeleted: z.string().default(DEFAULT_KEEP_DELETED),
  autoGrow: z.string().default('off'),
  fsGroupChangePolicy: choice('OnRootMismatch', 'Always').default('OnRootMismatch'),
  ...(Object.fromEntries(
    secretRoles.flatMap((role) =>
      ['name', 'namespace'].map((part) => [`${CSI}${role}-secret-${part}`, z.string().optional()]),
    ),
  ) as Record<never, never>),
});

export function parseClass(
  parameters: Record<string, string>,
  mountOptions: string[],
  names: VolumeNames,
  secretNamespace = LOOPNAS,
): VolumeClass {
  const { encrypted, ...fields } = parseFields('parameter', classSchema, parameters);
  // Other empty parameters count as absent. Here the default might prune what the owner meant to keep.
  for (const [key, text] of Object.entries(parameters))
    if (/^\s*(snapshot|backup)Keep\s*$/i.test(key)) parseKeep(`parameter ${key.trim()}`, text);
  const { onDelete, volumePlugin, allocation, onExisting } = fields;
  // An old class of csi-driver-smb with createSubDir: "false" gave its claims the source itself.
  const hasNoSubDir = fields.createSubDir === 'false' && !fields.subDir;
  const volumeType = fields.volumeType ?? (hasNoSubDir ? 'directory' : 'image');
  refuseEncryptedDirectory('parameter', { volumeType, encrypted });
  const fsType = pickFsType(fields.fsType, fields[`${CSI}fstype`]);
  const options = parseMountOptions(mountOptions, volumeType);
  checkFilesystemOptions(options, fsType);
  if (volumeType === 'directory' && allocation === 'full') {
    throw new Problem(
      'invalid',
      'parameter allocation is "full", but a directory has no size to reserve: remove it',
    );
  }
  const subDir = readSubDir(hasNoSubDir ? '/' : fields.subDir, volumeType, names);

  const secret = (role: string): Reference | undefined =>
    readSecret(fields, `${CSI}${role}-secret-name`, `${CSI}${role}-secret-namespace`, names, secretNamespace);
  const common = readSecret(fields, 'secretName', 'secretNamespace', names, secretNamespace);
  if (fields.encryptionSecret && !encrypted)
    throw new Problem(
      'invalid',
      'parameter encryptionSecret is set, but encrypted is not "true": add that, or remove the Secret',
    );
  const provisioner = secret('provisioner');
  const node = secret('node-stage') ?? secret('node-publish');
  return {
    location: { source: parseSource(fields.source), subDir, volumeType, options, onDelete, encrypted },
    claimNamedDepth: claimNamedDepth(fields.subDir, subDir, names),
    volumePlugin,
    fsType,
    namesFsType: Boolean(fields.fsType ?? fields[`${CSI}fstype`]),
    allocation,
    onExisting,
    failoverAfterMs: readFailoverAfter(fields.failoverAfter, volumeType),
    policies: readPolicies(fields, volumeType, names),
    controllerSecret: provisioner ?? common ?? node,
    nodeSecret: node ?? common ?? provisioner,
    encryptionSecret: fields.encryptionSecret
      ? parseReference(
          'parameter encryptionSecret',
          expand('encryptionSecret', fields.encryptionSecret, names),
          secretNamespace,
        )
      : undefined,
  };
}

function readSubDir(template: string, volumeType: VolumeLocation['volumeType'], names: VolumeNames): string {
  if (!/^\s*[/\\]\s*$/.test(template))
    return parseSubDir(expand('subDir', template, names)) || parseFolder("the volume's name", names.pvName);
  if (volumeType === 'directory') return '';
  throw new Problem(
    'invalid',
    'parameter subDir is "/" or createSubDir is "false", which gives claims the source itself, and an image needs a folder of its own: set volumeType: directory, or remove that parameter',
  );
}

function claimNamedDepth(template: string, subDir: string, names: VolumeNames): number | undefined {
  const [, fixed] = /^(.*?)[^/\\]*\$\{\s*pvc\.(?:metadata\.)?name\s*\}/s.exec(template) ?? [];
  if (fixed === undefined) return undefined;
  return lineage(subDir).length - lineage(parseSubDir(expand('subDir', fixed, names))).length;
}

function readFailoverAfter(text: string, volumeType: VolumeLocation['volumeType']): number {
  const afterMs = parseInterval(text.trim().toLowerCase(), 'parameter failoverAfter');
  if (afterMs === 0 || volumeType === 'image') return afterMs;
  throw new Problem(
    'invalid',
    `parameter failoverAfter is ${quote(text)}, but nothing would keep an unreachable node from writing a directory: remove it, or use volumeType: image`,
  );
}

function readPolicies(
  fields: Omit<z.output<typeof classSchema>, 'encrypted'>,
  volumeType: VolumeLocation['volumeType'],
  names: VolumeNames,
): ClassPolicies {
  const { snapshotSchedule, snapshotKeep, keepDeleted, fsGroupChangePolicy } = fields;
  const backup = readBackupPolicy(fields, names);
  parseKeepDeleted(keepDeleted);
  return {
    snapshotSchedule: readSchedule(snapshotSchedule, volumeType) ?? 'off',
    snapshotKeep,
    keepDeleted,
    ...(fsGroupChangePolicy === 'Always' && { fsGroupChangePolicy }),
    ...(backup && { backup }),
    ...readAutoGrow(fields.autoGrow, volumeType),
  };
}

function readAutoGrow(
  text: string,
  volumeType: VolumeLocation['volumeType'],
): Pick<ClassPolicies, 'autoGrow'> {
  if (parseAutoGrow('parameter autoGrow', text) === undefined) return {};
  if (volumeType === 'image') return { autoGrow: text.trim() };
  throw new Problem(
    'invalid',
    `parameter autoGrow is ${quote(text)}, but a directory has no size to outgrow: remove it, or use volumeType: image`,
  );
}

function readBackupPolicy(
  { backupSecret, backupSchedule, backupKeep }: Omit<z.output<typeof classSchema>, 'encrypted'>,
  names: VolumeNames,
): ClassPolicies['backup'] {
  const schedule = parseSchedule('parameter backupSchedule', backupSchedule ?? '@daily') ?? 'off';
  if (backupSecret) {
    backupSecretFor(backupSecret, names);
    return { secret: backupSecret.trim(), schedule, keep: backupKeep ?? DEFAULT_BACKUP_KEEP };
  }
  if (!backupKeep && (!backupSchedule || schedule === 'off')) return undefined;
  throw new Problem(
    'invalid',
    `parameter ${backupKeep ? 'backupKeep' : 'backupSchedule'} is set but backupSecret is not: name the repository's Secret`,
  );
}

/** The Secret that a class's `backupSecret` means for one volume. */
export function backupSecretFor(template: string, names: VolumeNames, usualNamespace = LOOPNAS): Reference {
  return parseReference('parameter backupSecret', expand('backupSecret', template, names), usualNamespace);
}

function readSchedule(text: string, volumeType: VolumeLocation['volumeType']): string | undefined {
  const schedule = parseSchedule('parameter snapshotSchedule', text);
  if (!schedule || volumeType === 'image') return schedule;
  throw new Problem(
    'invalid',
    `parameter snapshotSchedule is ${quote(text)}, but only image volumes have snapshots: remove it, or use volumeType: image`,
  );
}

function pickFsType(own: FsType | undefined, standard: FsType | undefined): FsType {
  if (own && standard && own !== standard) {
    throw new Problem('invalid', `parameter fsType is ${own} but ${CSI}fstype is ${standard}: remove one`);
  }
  return own ?? standard ?? 'ext4';
}

function readSecret(
  fields: Record<string, string | undefined>,
  nameKey: string,
  namespaceKey: string,
  names: VolumeNames,
  usualNamespace: string,
): Reference | undefined {
  const read = (key: string): string | undefined => {
    const value = expand(key, fields[key] ?? '', names).trim();
    if (value && !isObjectName(value)) {
      throw new Problem(
        'invalid',
        `parameter ${key} is ${quote(value)}: use lower-case letters, digits, - and .`,
      );
    }
    return value || undefined;
  };
  const name = read(nameKey);
  const namespace = read(namespaceKey);
  if (namespace && !name)
    throw new Problem('invalid', `parameter ${namespaceKey} is set but ${nameKey} is not: name the Secret`);
  return name ? { namespace: namespace ?? usualNamespace, name } : undefined;
}

/** `${pvc.name}` and `${pvc.metadata.name}` are the same: other drivers use one for Secrets and one for folders. */
function expand(field: string, template: string, { pvName, claim }: VolumeNames): string {
  limitLength(`parameter ${field}`, template, 1024);
  const values = new Map([
    ['pv.name', pvName],
    ['pvc.name', claim?.name],
    ['pvc.namespace', claim?.namespace],
  ]);
  return template.replace(/\$\{([^}]*)\}?/g, (variable, inner: string) => {
    const key = inner.trim().replace('.metadata.', '.');
    const value = variable.endsWith('}') ? values.get(key) : undefined;
    if (value !== undefined) return value;
    const advice =
      values.has(key) && variable.endsWith('}')
        ? 'but the caller sent no claim: run the CSI provisioner with --extra-create-metadata'
        : 'which is unknown: use ${pvc.metadata.name}, ${pvc.metadata.namespace} or ${pv.metadata.name}';
    throw new Problem('invalid', `parameter ${field} contains ${quote(variable)}, ${advice}`);
  });
}
