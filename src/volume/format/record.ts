import * as z from 'zod';
import { Problem, unless, unlessProblem } from '../../base/errors.ts';
import { referenceSchema as reference } from '../../base/reference.ts';
import { joinPath } from '../../share/path.ts';
import type { Share } from '../../share/share.ts';
import { policiesSchema } from '../settings/policies.ts';
import { RECORD_NAME } from './layout.ts';

export const FORMAT_VERSION = 1;
/** An encrypted volume has a version of its own, so that the first release refuses it and does not try to repair it. */
const ENCRYPTED_VERSION = 2;

// Loose, so that rewriting a record keeps what a later release of the same format added.
export const recordSchema = z.looseObject({
  formatVersion: z.literal([FORMAT_VERSION, ENCRYPTED_VERSION]),
  pvName: z.string().min(1),
  claim: reference.optional(),
  /** When it got that claim, if that was after it was made. */
  claimedAt: z.string().optional(),
  /** Those of the claim, its namespace, and the cluster's namespace kube-system. Names pass from hand to hand, and UIDs do not. */
  uids: z.looseObject({ cluster: z.string(), namespace: z.string(), claim: z.string() }).optional(),
  policies: policiesSchema.optional(),
  volumeType: z.enum(['image', 'directory']),
  subDir: z.string(),
  /** `subDir` as seen from the share's root. A copy of the volume's folder lies elsewhere, and is known by that. */
  path: z.string().optional(),
  /** The share's folder that it stays on, if a DFS link leads to it. A replica of the record names it too. */
  home: z.string().optional(),
  /** How many folders at the end of `subDir` depend on the claim's name, counted from the first that does. */
  claimNamedDepth: z.number().int().positive().optional(),
  sizeBytes: z.number().int().nonnegative(),
  /** Absent for a directory and for a raw block volume. */
  fsType: z.enum(['ext2', 'ext3', 'ext4', 'xfs']).optional(),
  /** Of a LUKS image, which is longer than `sizeBytes` by its header. */
  encryption: z.looseObject({ headerBytes: z.number().int().positive() }).optional(),
  allocation: z.enum(['sparse', 'full']),
  createdAt: z.string(),
  /** The PV that this one is a clone of. */
  clonedFrom: z.string().optional(),
  /** The snapshot of that PV, if it was made from one. */
  fromSnapshot: z.string().optional(),
  /** The backup that it was filled from, as its id and its time. */
  fromBackup: z.string().optional(),
  /** The source as its first claim named it, such as `claim db`. */
  madeFrom: z.string().optional(),
  /** The PV of a later volume that has its claim's name. */
  supersededBy: z.string().optional(),
  /** The snapshot that it was last rolled back to. */
  rolledBackTo: z.string().optional(),
  /** When a move gave it its present image or folder. */
  movedAt: z.string().optional(),
  /** The PVs that had it before a move, or before a claim of the same name took it back. */
  formerPvNames: z.array(z.string()).optional(),
  /** The bare image that this one was. */
  importedFrom: z.string().optional(),
  /** Of a directory: whether loopnas made it, and so may delete it. */
  ownsFolder: z.boolean().optional(),
  /** Of a directory: where archiving put it. */
  archivedAs: z.string().optional(),
  /** Of a directory: it was to be archived, but is shared with other volumes. */
  awaitsArchive: z.boolean().optional(),
  /** Set just before the record is removed, so that a copy in the server's recycle bin is not taken for a volume. */
  deletedAt: z.string().optional(),
  // The rest only serves to rebuild the PV.
  storageClass: z.string().optional(),
  accessModes: z.array(z.string()),
  volumePlugin: z.enum(['flex', 'csi']),
  mountOptions: z.string(),
  onDelete: z.enum(['delete', 'archive', 'retain']),
  secret: reference.optional(),
  /** The Secret with the passphrase, where that is not the one with the login. */
  encryptionSecret: reference.optional(),
  /** The namespace in which the controller kept sealed copies of those. */
  sealedIn: z.string().optional(),
  /** A node may use the volume if it has all the labels of any one term. */
  allowedTopologies: z.array(z.array(z.object({ key: z.string(), values: z.array(z.string()) }))).optional(),
});

/** The content of volume.json. */
export type VolumeRecord = z.infer<typeof recordSchema>;

// A record is rewritten in place by one write, which is whole or absent. Padding keeps its length.
const RECORD_BYTES = 2048;

export function recordPath(folder: string): string {
  return joinPath(folder, RECORD_NAME);
}

export function parseRecord(text: string, where: string): VolumeRecord {
  const record = parseVersioned(recordSchema, 'volume', text, where);
  if (record.formatVersion === (record.encryption ? ENCRYPTED_VERSION : FORMAT_VERSION)) return record;
  throw new Problem(
    'damaged',
    `${where} has format version ${record.formatVersion}, and so must ${record.encryption ? 'not ' : ''}have "encryption": restore it from a backup`,
  );
}

/** The fields that say whether a volume is encrypted, which it is if it has a header. */
export function formatFields(
  headerBytes: number | undefined,
): Pick<VolumeRecord, 'formatVersion' | 'encryption'> {
  return headerBytes === undefined
    ? { formatVersion: FORMAT_VERSION, encryption: undefined }
    : { formatVersion: ENCRYPTED_VERSION, encryption: { headerBytes } };
}

export function passphraseSecretOf({ secret, encryptionSecret }: VolumeRecord): VolumeRecord['secret'] {
  return encryptionSecret ?? secret;
}

export function headerBytesOf({ encryption }: Pick<VolumeRecord, 'encryption'>): number {
  return encryption?.headerBytes ?? 0;
}

/** Reads any kind of record, and refuses one of a newer format. */
export function parseVersioned<T>(schema: z.ZodType<T>, kind: string, text: string, where: string): T {
  const json = parseJson(text);
  const version = z.object({ formatVersion: z.number() }).safeParse(json).data?.formatVersion ?? 0;
  if (version > ENCRYPTED_VERSION) {
    throw new Problem(
      'unsupported',
      `${where} has format version ${version}, and this loopnas knows only those up to ${ENCRYPTED_VERSION}: upgrade loopnas`,
    );
  }
  const result = schema.safeParse(json);
  if (result.success) return result.data;
  const fault =
    json === undefined
      ? 'it is not JSON'
      : `see ${result.error.issues[0]?.path.join('.') || 'its top level'}`;
  throw new Problem(
    'damaged',
    `${where} is not a loopnas ${kind} record (${fault}): restore it from a backup`,
  );
}

/** Passes over a record that is damaged or of a newer format. */
export function unlessUnreadable<T>(
  reading: Promise<T>,
  onUnreadable?: (problem: Problem) => void,
): Promise<T | undefined> {
  return unlessProblem(['damaged', 'unsupported'], reading, onUnreadable);
}

/** Undefined if there is no such file. */
export async function readRecord(share: Share, path: string): Promise<VolumeRecord | undefined> {
  const text = await share.readText(path).catch(async (error: unknown) => {
    // A claim can be named volume.json too.
    if ((await share.stat(path))?.isDirectory()) return undefined;
    throw error;
  });
  return text === undefined ? undefined : parseRecord(text, share.describe(path));
}

/** The record of the image volume in `folder`, which must be there. */
export async function requireRecord(share: Share, folder: string): Promise<VolumeRecord> {
  const record = await readRecord(share, recordPath(folder));
  if (record) return record;
  throw new Problem(
    'missing',
    `there is no volume at ${share.describe(folder)} (no ${RECORD_NAME}): check source and subDir. For a plain folder set volumeType: directory; for a bare image run \`loopnas import\``,
  );
}

/** The record of the image volume in `folder`, which must be the named one. */
export async function requireVolume(share: Share, folder: string, pvName: string): Promise<VolumeRecord> {
  const record = await requireRecord(share, folder);
  if (record.pvName === pvName) return record;
  throw new Problem('missing', `${share.describe(folder)} holds the volume ${record.pvName}, not ${pvName}`);
}

export async function createRecord(share: Share, path: string, record: VolumeRecord): Promise<void> {
  await share.writeText(path, serialise(record, RECORD_BYTES), 'create');
}

export async function rewriteRecord(share: Share, path: string, record: object): Promise<void> {
  await share.writeText(path, serialise(record, (await share.stat(path))?.size ?? 0), 'write');
}

/** Removes the record of what has been deleted. `marked` is the same record, with `deletedAt`. */
export async function removeRecord(share: Share, path: string, marked: object): Promise<void> {
  // A deletion must work on a full share, and for a record that someone made read-only.
  await unless(['ENOENT', 'ENOSPC', 'EDQUOT', 'EACCES'], rewriteRecord(share, path, marked));
  await share.removeFile(path);
}

export function asDeleted(record: VolumeRecord): VolumeRecord {
  return { ...record, deletedAt: new Date().toISOString() };
}

function serialise(record: object, minimumBytes: number): string {
  const json = JSON.stringify(record, undefined, 2);
  return `${json}${' '.repeat(Math.max(0, minimumBytes - Buffer.byteLength(json) - 1))}\n`;
}

export function parseJson(text: string): unknown {
  try {
    return JSON.parse(text.replace(/^\uFEFF/, ''));
  } catch {
    return undefined;
  }
}
