import * as z from 'zod';
import { Problem } from '../base/errors.ts';
import { measure } from '../base/metrics.ts';
import { isProvisionedName } from '../base/names.ts';
import { GiB, MiB } from '../base/quantity.ts';
import { unattended } from '../base/time.ts';
import { storageAccess } from '../share/access.ts';
import { MissingFolder } from '../share/connect.ts';
import type { SecretValues } from '../share/credentials.ts';
import type { SharePool } from '../share/pool.ts';
import { formatSource } from '../share/source.ts';
import { StorageAway } from '../share/storage-presence.ts';
import { EMPTY } from '../volume/content/content.ts';
import { parsePassphrases, type Passphrases } from '../volume/encryption/passphrases.ts';
import type { Requester } from '../volume/fencing/lock.ts';
import { readRecord, recordPath, type VolumeRecord } from '../volume/format/record.ts';
import { imageSize } from '../volume/format/size.ts';
import { directoryRecordPath } from '../volume/kinds/directory/records.ts';
import { kindOf } from '../volume/kinds/kind.ts';
import type { ClusterOwner } from '../volume/owners/owner.ts';
import { Owners } from '../volume/owners/owners.ts';
import { planVolume, provisionVolume } from '../volume/provision.ts';
import { retireVolume } from '../volume/retire.ts';
import { formatLocation, sharingFor } from '../volume/settings/location.ts';
import { parseClass } from '../volume/settings/parameters.ts';
import * as field from './fields.ts';
import { InFlight, method, rpcCapabilities, type Service } from './rpc.ts';
import { snapshotMethods, snapshotSource } from './snapshot-calls.ts';
import {
  folderSafeName,
  formatVolumeId,
  parseVolumeId,
  requireVolumeId,
  unknownVolume,
  type NamedVolume,
} from './volume-id.ts';

const DEFAULT_BYTES = GiB;
const METADATA = /^csi\.storage\.k8s\.io\/(pvc?\/\w+)$/;

const createRequest = z.object({
  name: field.name,
  volumeCapabilities: field.capabilities,
  capacityRange: field.capacityRange.nullish(),
  parameters: field.stringMap,
  secrets: field.secrets,
  volumeContentSource: z
    .object({
      volume: z.object({ volumeId: field.identifier }).nullish(),
      snapshot: z.object({ snapshotId: field.snapshotId }).nullish(),
    })
    .refine(
      ({ volume, snapshot }) => Boolean(volume) !== Boolean(snapshot),
      'needs exactly one of volume and snapshot',
    )
    .nullish(),
  accessibilityRequirements: z.null('is not supported: every node reaches every volume').optional(),
  mutableParameters: field.stringMap.refine((map) => Object.keys(map).length === 0, 'are not supported'),
});
type CreateRequest = z.infer<typeof createRequest>;

const deleteRequest = z.object({ volumeId: field.identifier, secrets: field.secrets });
const validateRequest = deleteRequest.extend({ volumeCapabilities: field.capabilities });
const expandRequest = deleteRequest.extend({
  capacityRange: field.capacityRange,
  volumeCapability: field.capability.nullish(),
});

/** What the cluster knows of the PVs that loopnas's own controller made. */
export interface ClusterVolumes {
  listOwners: () => Promise<ClusterOwner[]>;
  /** The volume of the PV whose handle is only its name. */
  find(
    volumeId: string,
  ): Promise<(NamedVolume & { readSecret(): Promise<SecretValues | undefined> }) | undefined>;
  /** Takes loopnas's finalizer off a PV whose storage is gone, since the sidecars know only their own. */
  release(pvName: string, volumeId: string): Promise<void>;
}

interface Services {
  pool: SharePool;
  requester: Requester;
  cluster?: ClusterVolumes;
  owners: Owners;
}

/** A volume, and the login to reach it with. */
type FoundVolume = NamedVolume & { secrets: SecretValues | undefined };

/** For the standard sidecars and other orchestrators. Work outlasts a caller's timeout, and a retry finds its result. */
export function controllerService({ pool, requester, cluster }: Omit<Services, 'owners'>): Service {
  const services = { pool, requester, cluster, owners: new Owners(pool, cluster?.listOwners) };
  const inFlight = new InFlight();
  return {
    name: 'csi.v1.Controller',
    methods: {
      ControllerGetCapabilities: () =>
        rpcCapabilities(
          'CREATE_DELETE_VOLUME',
          'CREATE_DELETE_SNAPSHOT',
          'CLONE_VOLUME',
          'EXPAND_VOLUME',
          'SINGLE_NODE_MULTI_WRITER',
        ),
      CreateVolume: method(createRequest, (request) =>
        inFlight.run(folderSafeName(request.name), () =>
          measure('provision', () => create(services, request)),
        ),
      ),
      DeleteVolume: method(deleteRequest, async (request) => {
        const volume = await lookUp(services, request);
        if (!volume) return;
        await inFlight.run(volume.pvName, () => measure('delete', () => remove(services, volume)));
        await cluster?.release(volume.pvName, request.volumeId);
      }),
      ValidateVolumeCapabilities: method(
        validateRequest,
        async ({ volumeId, secrets, volumeCapabilities }) => {
          const record = await findRecord(pool, await requireVolume(services, { volumeId, secrets }));
          const message = volumeCapabilities.map((capability) => mismatch(record, capability)).find(Boolean);
          return message ? { message } : { confirmed: { volumeCapabilities } };
        },
      ),
      ControllerExpandVolume: method(expandRequest, (request) => planExpansion(services, request)),
      ...snapshotMethods({ pool, requester, requireVolume: (request) => requireVolume(services, request) }),
    },
  };
}

async function lookUp(
  { cluster }: Services,
  { volumeId, secrets }: z.infer<typeof deleteRequest>,
): Promise<FoundVolume | undefined> {
  const described = parseVolumeId(volumeId);
  if (described) return { ...described, secrets };
  // Taking it for a volume that is gone would leave its storage behind with no word.
  if (!cluster && isProvisionedName(volumeId)) {
    throw new Problem(
      'unsupported',
      `only its PV says where ${volumeId} is: serve this socket from loopnas's controller, in the cluster`,
    );
  }
  const found = await cluster?.find(volumeId);
  return found && { ...found, secrets: secrets ?? (await found.readSecret()) };
}

async function requireVolume(
  services: Services,
  request: z.infer<typeof deleteRequest>,
): Promise<FoundVolume> {
  const volume = await lookUp(services, request);
  if (volume) return volume;
  throw unknownVolume(request.volumeId);
}

async function create(services: Services, request: CreateRequest): Promise<object> {
  const { pool, requester } = services;
  const { volumeCapabilities, capacityRange, secrets, volumeContentSource } = request;
  const pvName = folderSafeName(request.name);
  const { parameters, claim } = readParameters(request);
  const mountFlags = [...new Set(volumeCapabilities.flatMap(({ mount }) => mount?.mountFlags ?? []))];
  const volumeClass = {
    ...parseClass(parameters, mountFlags, { pvName, claim }),
    volumePlugin: 'csi' as const,
  };
  const { location } = volumeClass;
  const volumeId = formatVolumeId(pvName, location);

  const original = await findSource(services, request);
  // A finished clone stands for its source, which may have been deleted before this retry.
  const findClone = (error: unknown): Promise<VolumeRecord> =>
    findRecord(pool, { ...requireVolumeId(volumeId), secrets }).catch(() => Promise.reject(error as Error));
  const originalRecord = await original?.describe().catch(findClone);
  const content = original?.content ?? EMPTY;
  const largest = Math.floor((capacityRange?.limitBytes || Infinity) / MiB) * MiB;
  const sizeBytes =
    capacityRange?.requiredBytes || (originalRecord?.sizeBytes ?? Math.min(DEFAULT_BYTES, largest));
  const accessModes = [...new Set(volumeCapabilities.map(field.accessModeOf))];
  const block = volumeCapabilities.some((capability) => capability.block);
  const plan = planVolume({ pvName, claim, volumeClass, sizeBytes, accessModes, block }, content);
  const fault = volumeCapabilities
    .map((capability) =>
      mismatch({ ...plan, fsType: plan.fsType && (originalRecord?.fsType ?? plan.fsType) }, capability),
    )
    .find(Boolean);
  if (fault) throw new Problem('invalid', fault);
  field.requireInRange(plan.sizeBytes, capacityRange);

  const passphrases = plan.encryption && parsePassphrases(secrets);
  const readPassphrases = (): Promise<Passphrases> =>
    Promise.resolve(passphrases ?? parsePassphrases(secrets));
  const job = {
    plan,
    options: location.options,
    content,
    onExisting: volumeClass.onExisting,
    readPassphrases,
    requester,
    progress: unattended,
  };
  const access = storageAccess(location.source, secrets, location.options);
  const record = await pool.use(
    access,
    (mounted) => provisionVolume(services.owners, { ...job, pool, mounted }),
    {
      create: true,
    },
  );
  if (
    !field.isInRange(record.sizeBytes, capacityRange) ||
    !(record.formerPvNames ?? isSameKind(record, plan)) ||
    volumeCapabilities.some((capability) => mismatch(record, capability))
  ) {
    throw new Problem(
      'exists',
      `the volume ${pvName} exists with another size, source or parameters: choose another name`,
    );
  }
  const volumeContext = formatLocation({ ...location, readOnlyMany: sharingFor(record.accessModes) });
  return {
    volume: { capacityBytes: record.sizeBytes, volumeId, volumeContext, contentSource: volumeContentSource },
  };
}

async function findSource(
  services: Services,
  { volumeContentSource, secrets }: CreateRequest,
): Promise<ReturnType<typeof snapshotSource> | undefined> {
  const { volume, snapshot } = volumeContentSource ?? {};
  if (snapshot) return snapshotSource(services.pool, { ...snapshot, secrets });
  if (!volume) return undefined;
  const original = await requireVolume(services, { ...volume, secrets });
  const access = storageAccess(original.location.source, original.secrets, original.location.options);
  return {
    content: { from: 'clone', ...original, access },
    describe: () => findRecord(services.pool, original),
  };
}

/** The provisioner adds the claim's name to the parameters, and moves the filesystem type to the capabilities. */
function readParameters({ parameters: all, volumeCapabilities }: CreateRequest): {
  parameters: Record<string, string>;
  claim: VolumeRecord['claim'];
} {
  const metadata = new Map(Object.entries(all).map(([key, value]) => [METADATA.exec(key)?.[1], value]));
  const [name, namespace] = [metadata.get('pvc/name'), metadata.get('pvc/namespace')];
  const fsType = volumeCapabilities.map(({ mount }) => mount?.fsType).find((type) => type && type !== 'cifs');
  const own = Object.entries(all).filter(([key]) => !METADATA.test(key));
  return {
    parameters: { ...Object.fromEntries(own), ...(fsType && { 'csi.storage.k8s.io/fstype': fsType }) },
    claim: name && namespace ? { name, namespace } : undefined,
  };
}

function isSameKind(found: VolumeRecord, plan: VolumeRecord): boolean {
  const keys = [
    'formatVersion',
    'volumeType',
    'subDir',
    'allocation',
    'clonedFrom',
    'fromSnapshot',
    'onDelete',
  ] as const;
  const hasSameFilesystem = plan.clonedFrom ? kindOf(found) === kindOf(plan) : found.fsType === plan.fsType;
  return hasSameFilesystem && keys.every((key) => found[key] === plan[key]);
}

async function remove(
  { pool, owners, requester }: Services,
  { pvName, location, secrets }: FoundVolume,
): Promise<void> {
  try {
    const access = storageAccess(location.source, secrets, location.options);
    await pool.use(access, (mounted) =>
      retireVolume({
        ...location,
        pvName,
        removal: location.onDelete,
        mounted,
        owners,
        requester,
        progress: unattended,
      }),
    );
  } catch (error) {
    if (!(error instanceof MissingFolder)) throw error;
    if (location.onDelete !== 'retain') throw new StorageAway(formatSource(location.source));
  }
}

/** Only the node that holds an image may change it, so all the growing is left to NodeExpandVolume. */
async function planExpansion(services: Services, request: z.infer<typeof expandRequest>): Promise<object> {
  const { capacityRange, volumeCapability } = request;
  const volume = await requireVolume(services, request);
  const askedBytes = capacityRange.requiredBytes || Math.floor(capacityRange.limitBytes / MiB) * MiB;
  if (askedBytes === 0) throw new Problem('invalid', 'capacity_range needs required_bytes or limit_bytes');
  // The resizer usually has no Secret, and the answer needs none.
  const record = volume.secrets && (await findRecord(services.pool, volume));
  const fault = record && volumeCapability && mismatch(record, volumeCapability);
  if (fault) throw new Problem('invalid', fault);
  const isImage = volume.location.volumeType === 'image';
  const sizeBytes = isImage ? imageSize(askedBytes, undefined) : askedBytes;
  field.requireInRange(sizeBytes, capacityRange);
  return { capacityBytes: Math.max(sizeBytes, record?.sizeBytes ?? 0), nodeExpansionRequired: isImage };
}

async function findRecord(
  pool: SharePool,
  { pvName, location, secrets }: FoundVolume,
): Promise<VolumeRecord> {
  const path = location.volumeType === 'image' ? recordPath(location.subDir) : directoryRecordPath(pvName);
  const record = await pool.use(storageAccess(location.source, secrets, location.options), ({ share }) =>
    readRecord(share, path),
  );
  if (record?.pvName === pvName && !record.archivedAs) return record;
  throw new Problem('missing', `the volume ${pvName} does not exist`);
}

/** Why the volume cannot be used as `capability` says, if it cannot. */
function mismatch(record: VolumeRecord, capability: field.Capability): string | undefined {
  if ((kindOf(record) === 'block') !== Boolean(capability.block))
    return `the volume is ${kindOf(record) === 'block' ? '' : 'not '}a raw block volume`;
  if (sharingFor(record.accessModes) === 'always' && field.accessModeOf(capability) !== 'ReadOnlyMany')
    return 'the volume was made for reading only';
  if (record.volumeType === 'directory') return undefined;
  if (field.accessModeOf(capability) === 'ReadWriteMany')
    return 'an image cannot be used by other nodes while one writes it: use volumeType: directory';
  const fsType = capability.mount?.fsType.toLowerCase();
  return fsType && fsType !== record.fsType ? `the volume has ${record.fsType}, not ${fsType}` : undefined;
}
