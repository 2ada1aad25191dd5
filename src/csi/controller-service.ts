import * as z from 'zod';
import { Problem } from '../base/errors.ts';
import { log } from '../base/log.ts';
import { measure } from '../base/metrics.ts';
import { isProvisionedName } from '../base/names.ts';
import { GiB, MiB } from '../base/quantity.ts';
import type { Reference } from '../base/reference.ts';
import { unattended } from '../base/time.ts';
import { storageAccess } from '../share/access.ts';
import { MissingFolder } from '../share/connect.ts';
import type { SecretValues } from '../share/credentials.ts';
import { formatSource } from '../share/source.ts';
import { StorageAway } from '../share/storage-presence.ts';
import { EMPTY } from '../volume/content/content.ts';
import { parsePassphrases, type Passphrases } from '../volume/encryption/passphrases.ts';
import type { VolumeRecord } from '../volume/format/record.ts';
import { imageSize } from '../volume/format/size.ts';
import { kindOf } from '../volume/kinds/kind.ts';
import { planVolume, withOrigin } from '../volume/plan.ts';
import { formatLocation, sharingFor } from '../volume/settings/location.ts';
import { parseClass } from '../volume/settings/parameters.ts';
import type { Volumes } from '../volume/volumes.ts';
import * as field from './fields.ts';
import { InFlight, method, rpcCapabilities, type Service } from './rpc.ts';
import { snapshotMethods, snapshotSource } from './snapshot-calls.ts';
import {
  folderSafeName,
  formatVolumeId,
  parseVolumeId,
  refWithLogin,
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
  /** The UIDs for the record of a claim's volume. */
  uidsOf(claim: Reference): Promise<VolumeRecord['uids']>;
  /** The volume of the PV whose handle is only its name. */
  find(
    volumeId: string,
  ): Promise<(NamedVolume & { readSecret(): Promise<SecretValues | undefined> }) | undefined>;
  /** Takes loopnas's finalizer off a PV whose storage is gone, since the sidecars know only their own. */
  release(pvName: string, volumeId: string): Promise<void>;
}

interface Backend {
  volumes: Volumes;
  cluster?: ClusterVolumes;
}

/** A volume, and the login to reach it with. */
type VolumeWithLogin = NamedVolume & { secrets: SecretValues | undefined };

/** For the standard sidecars and other orchestrators. Work outlasts a caller's timeout, and a retry finds its result. */
export function controllerService(backend: Backend): Service {
  const { volumes, cluster } = backend;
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
          measure('provision', () => create(backend, request)),
        ),
      ),
      DeleteVolume: method(deleteRequest, async (request) => {
        const volume = await lookUp(backend, request);
        if (!volume) return;
        await inFlight.run(volume.pvName, () => measure('delete', () => remove(backend, volume)));
        await cluster?.release(volume.pvName, request.volumeId);
      }),
      ValidateVolumeCapabilities: method(
        validateRequest,
        async ({ volumeId, secrets, volumeCapabilities }) => {
          const record = await findRecord(volumes, await requireVolume(backend, { volumeId, secrets }));
          const message = volumeCapabilities.map((capability) => mismatch(record, capability)).find(Boolean);
          return message ? { message } : { confirmed: { volumeCapabilities } };
        },
      ),
      ControllerExpandVolume: method(expandRequest, (request) => planExpansion(backend, request)),
      ...snapshotMethods({ volumes, requireVolume: (request) => requireVolume(backend, request) }),
    },
  };
}

async function lookUp(
  { cluster }: Backend,
  { volumeId, secrets }: z.infer<typeof deleteRequest>,
): Promise<VolumeWithLogin | undefined> {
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
  backend: Backend,
  request: z.infer<typeof deleteRequest>,
): Promise<VolumeWithLogin> {
  const volume = await lookUp(backend, request);
  if (volume) return volume;
  throw unknownVolume(request.volumeId);
}

async function create(backend: Backend, request: CreateRequest): Promise<object> {
  const { volumes, cluster } = backend;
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

  const original = await findSource(backend, request);
  // A finished clone stands for its source, which may have been deleted before this retry.
  const findClone = (error: unknown): Promise<VolumeRecord> =>
    findRecord(volumes, { ...requireVolumeId(volumeId), secrets }).catch(() =>
      Promise.reject(error as Error),
    );
  const originalRecord = await original?.describe().catch(findClone);
  const content = original?.content ?? EMPTY;
  const largest = Math.floor((capacityRange?.limitBytes || Infinity) / MiB) * MiB;
  const sizeBytes =
    capacityRange?.requiredBytes || (originalRecord?.sizeBytes ?? Math.min(DEFAULT_BYTES, largest));
  const accessModes = [...new Set(volumeCapabilities.map(field.accessModeOf))];
  const block = volumeCapabilities.some((capability) => capability.block);
  const source = original?.source;
  const uids = claim && (await cluster?.uidsOf(claim));
  const plan = planVolume({ pvName, claim, uids, volumeClass, sizeBytes, accessModes, block, source });
  const fault = volumeCapabilities
    .map((capability) =>
      mismatch({ ...plan, fsType: plan.fsType && (originalRecord?.fsType ?? plan.fsType) }, capability),
    )
    .find(Boolean);
  if (fault) throw new Problem('invalid', fault);
  field.requireInRange(plan.sizeBytes, capacityRange);

  if (volumeClass.onExisting === 'restore')
    throw new Problem(
      'invalid',
      'parameter onExisting is "restore", which only the controller itself can serve: use reuse, or run it without --no-watch',
    );
  const passphrases = plan.encryption && parsePassphrases(secrets);
  const readPassphrases = (): Promise<Passphrases> =>
    Promise.resolve(passphrases ?? parsePassphrases(secrets));
  const expected = withOrigin(plan, content);
  const { access, home, ...place } = await volumes.locate(
    storageAccess(location.source, secrets, location.options),
    location,
  );
  const record = await volumes.create({
    access,
    plan: { ...plan, home },
    options: location.options,
    source,
    findContent: () => Promise.resolve(content),
    reuses: volumeClass.onExisting === 'reuse',
    readPassphrases,
    notify: (reason, message) => log.info({ reason, name: pvName }, message),
    progress: unattended,
  });
  if (
    !field.isInRange(record.sizeBytes, capacityRange) ||
    !(record.formerPvNames ?? isSameKind(record, expected)) ||
    volumeCapabilities.some((capability) => mismatch(record, capability))
  ) {
    throw new Problem(
      'exists',
      `the volume ${pvName} exists with another size, source or parameters: choose another name`,
    );
  }
  const actual = { ...location, ...place, subDir: record.subDir };
  return {
    volume: {
      capacityBytes: record.sizeBytes,
      volumeId: formatVolumeId(pvName, actual),
      volumeContext: formatLocation({ ...actual, readOnlyMany: sharingFor(record.accessModes) }),
      contentSource: volumeContentSource,
    },
  };
}

async function findSource(
  backend: Backend,
  { volumeContentSource, secrets }: CreateRequest,
): Promise<ReturnType<typeof snapshotSource> | undefined> {
  const { volume, snapshot } = volumeContentSource ?? {};
  if (snapshot) return snapshotSource(backend.volumes, { ...snapshot, secrets });
  if (!volume) return undefined;
  const original = await requireVolume(backend, { ...volume, secrets });
  return {
    source: { kind: 'clone', text: `volume ${original.pvName}` },
    content: { from: 'clone', ...original, access: refWithLogin(original).access },
    describe: () => findRecord(backend.volumes, original),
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

async function remove({ volumes }: Backend, volume: VolumeWithLogin): Promise<void> {
  const { location, pvName } = volume;
  try {
    const outcome = await volumes.retire(refWithLogin(volume), { removal: location.onDelete }, unattended);
    log.info({ name: pvName, ...outcome }, 'deleted');
  } catch (error) {
    if (!(error instanceof MissingFolder)) throw error;
    if (location.onDelete !== 'retain') throw new StorageAway(formatSource(location.source));
  }
}

/** Only the node that holds an image may change it, so all the growing is left to NodeExpandVolume. */
async function planExpansion(backend: Backend, request: z.infer<typeof expandRequest>): Promise<object> {
  const { capacityRange, volumeCapability } = request;
  const volume = await requireVolume(backend, request);
  const askedBytes = capacityRange.requiredBytes || Math.floor(capacityRange.limitBytes / MiB) * MiB;
  if (askedBytes === 0) throw new Problem('invalid', 'capacity_range needs required_bytes or limit_bytes');
  // The resizer usually has no Secret, and the answer needs none.
  const record = volume.secrets && (await findRecord(backend.volumes, volume));
  const fault = record && volumeCapability && mismatch(record, volumeCapability);
  if (fault) throw new Problem('invalid', fault);
  const isImage = volume.location.volumeType === 'image';
  const sizeBytes = isImage ? imageSize(askedBytes, undefined) : askedBytes;
  field.requireInRange(sizeBytes, capacityRange);
  return { capacityBytes: Math.max(sizeBytes, record?.sizeBytes ?? 0), nodeExpansionRequired: isImage };
}

async function findRecord(volumes: Volumes, volume: VolumeWithLogin): Promise<VolumeRecord> {
  const record = await volumes.read(refWithLogin(volume));
  if (record) return record;
  throw new Problem('missing', `the volume ${volume.pvName} does not exist`);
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
