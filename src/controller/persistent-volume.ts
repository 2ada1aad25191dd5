import type { V1PersistentVolume, V1PersistentVolumeSpec } from '@kubernetes/client-node';
import * as z from 'zod';
import { FLEX_DIRECTORY_DRIVER, FLEX_DRIVER, FLEX_DRIVERS, LOOPNAS, ownNamespace } from '../base/names.ts';
import { formatQuantity } from '../base/quantity.ts';
import { formatReference, parseReference, type Reference } from '../base/reference.ts';
import { isLabelledByRuntime } from '../linux/selinux.ts';
import { folderSafeName, parseVolumeId, volumeHandleFor } from '../csi/volume-id.ts';
import { usesKerberos } from '../share/access.ts';
import type { MountOptions } from '../share/options.ts';
import { parseJson, passphraseSecretOf, type VolumeRecord } from '../volume/format/record.ts';
import { kindOf } from '../volume/kinds/kind.ts';
import {
  formatLocation,
  parseLocation,
  sharingFor,
  withImpliedType,
  type VolumeLocation,
} from '../volume/settings/location.ts';
import { policiesSchema, type Policies } from '../volume/settings/policies.ts';
import { PROVISIONED_BY, VOLUME_FINALIZER } from './decide.ts';

/** `namespace/name` of the controller's Secret, where that is not the nodes'. */
const CONTROLLER_SECRET = 'loopnas/controller-secret';
/** On a PV that names a sealed Secret: `namespace/name` of those that it is made from. The first is empty for a guest. */
const NODE_SECRET = 'loopnas/node-secret';
const ENCRYPTION_SECRET = 'loopnas/encryption-secret';
/** With `-name` and `-namespace`, where the CSI provisioner looks for the same. */
const DELETION_SECRET = 'volume.kubernetes.io/provisioner-deletion-secret';

/** These two say what the volume's record on the share has: the claim's `namespace/name`, and the rest as JSON. */
const RECORDED_CLAIM = 'loopnas/recorded-claim';
const RECORDED_POLICIES = 'loopnas/recorded-policies';
const KEPT_PREFIX = 'loopnas-sealed-';

const recordedSchema = z.object({ claimUid: z.string(), policies: policiesSchema });

export interface Recorded {
  claim: string;
  claimUid: string;
  policies: Policies;
}

/** Where a PV's storage is, and the Secret to manage it with. */
export interface PvVolume {
  pvName: string;
  location: VolumeLocation;
  secret?: Reference;
}

export interface VolumeDescription {
  record: VolumeRecord;
  location: Omit<VolumeLocation, 'readOnlyMany'>;
  reclaimPolicy: string;
  claimUid?: string;
  controllerSecret?: Reference;
}

/** The PV of a volume. It carries all that deletion needs, since the class may be gone by then. */
export function buildVolume({
  record,
  location,
  reclaimPolicy,
  claimUid,
  controllerSecret,
}: VolumeDescription): V1PersistentVolume {
  const hasOwnSecret =
    controllerSecret &&
    formatReference(controllerSecret) !== (record.secret && formatReference(record.secret));
  const sealed = sealedSecretFor(record, location.options);
  const deletionSecret = record.volumePlugin === 'csi' && (controllerSecret ?? record.secret);
  return {
    apiVersion: 'v1',
    kind: 'PersistentVolume',
    metadata: {
      name: record.pvName,
      annotations: {
        [PROVISIONED_BY]: LOOPNAS,
        ...(claimUid &&
          record.claim &&
          recordedAnnotations({
            claim: formatReference(record.claim),
            claimUid,
            policies: record.policies ?? {},
          })),
        ...(sealed && { [NODE_SECRET]: record.secret ? formatReference(record.secret) : '' }),
        ...(sealed &&
          record.encryptionSecret && { [ENCRYPTION_SECRET]: formatReference(record.encryptionSecret) }),
        ...(hasOwnSecret && { [CONTROLLER_SECRET]: formatReference(controllerSecret) }),
        ...(deletionSecret && {
          [`${DELETION_SECRET}-name`]: deletionSecret.name,
          [`${DELETION_SECRET}-namespace`]: deletionSecret.namespace,
        }),
      },
      ...(reclaimPolicy === 'Delete' && { finalizers: [VOLUME_FINALIZER] }),
    },
    spec: {
      capacity: { storage: formatQuantity(record.sizeBytes) },
      accessModes: record.accessModes,
      volumeMode: kindOf(record) === 'block' ? 'Block' : 'Filesystem',
      storageClassName: record.storageClass ?? '',
      persistentVolumeReclaimPolicy: reclaimPolicy,
      claimRef: record.claim && {
        apiVersion: 'v1',
        kind: 'PersistentVolumeClaim',
        ...record.claim,
        uid: claimUid,
      },
      nodeAffinity: nodeAffinityOf(record),
      ...pluginSource(record, location, sealed ?? record.secret),
    },
  };
}

export function recordedAnnotations({ claim, claimUid, policies }: Recorded): Record<string, string> {
  return { [RECORDED_CLAIM]: claim, [RECORDED_POLICIES]: JSON.stringify({ claimUid, policies }) };
}

export function readRecorded({ metadata }: V1PersistentVolume): Recorded | undefined {
  const { [RECORDED_CLAIM]: claim, [RECORDED_POLICIES]: json = '' } = metadata?.annotations ?? {};
  const rest = recordedSchema.safeParse(parseJson(json)).data;
  return claim !== undefined && rest ? { claim, ...rest } : undefined;
}

/** Undefined for another driver's PV. */
export function optionsOf({
  spec: { flexVolume, csi } = {},
}: V1PersistentVolume): Record<string, string> | undefined {
  if (flexVolume && FLEX_DRIVERS.includes(flexVolume.driver)) return flexVolume.options ?? {};
  return csi?.driver === LOOPNAS ? withImpliedType(csi.volumeAttributes ?? {}) : undefined;
}

/** Undefined for another driver's PV. */
export function readVolume({ metadata, spec }: V1PersistentVolume): PvVolume | undefined {
  const options = optionsOf({ spec });
  if (!options) return undefined;
  const location = parseLocation(options, spec?.mountOptions);
  const nodeSecret = nodeSecretsOf({ metadata, spec }).login;
  const [namespace = nodeSecret?.namespace ?? spec?.claimRef?.namespace ?? LOOPNAS, name = nodeSecret?.name] =
    controllerSecretOf(metadata?.annotations ?? {});
  return {
    pvName: recordedName(metadata?.name ?? '', spec?.csi?.volumeHandle ?? ''),
    location,
    secret: name ? { namespace, name } : undefined,
  };
}

/** The Secrets that the nodes' login and, for an encrypted volume, its passphrases come from. */
export function nodeSecretsOf(pv: V1PersistentVolume): { login?: Reference; passphrases?: Reference } {
  const read = (key: string): Reference | undefined => {
    const text = pv.metadata?.annotations?.[key];
    return text ? parseReference(`annotation ${key}`, text) : undefined;
  };
  const login = sealedSecretOf(pv) ? read(NODE_SECRET) : secretRefOf(pv);
  return { login, passphrases: read(ENCRYPTION_SECRET) ?? login };
}

/** The Secret that the PV names, if it is one that the controller keeps. */
export function sealedSecretOf(pv: V1PersistentVolume): Reference | undefined {
  const secret = secretRefOf(pv);
  const isKept =
    secret?.name.startsWith(KEPT_PREFIX) && pv.metadata?.annotations?.[NODE_SECRET] !== undefined;
  return isKept ? secret : undefined;
}

export function keptSecretFor(ownerName: string, namespace = ownNamespace()): Reference {
  return { namespace, name: `${KEPT_PREFIX}${ownerName}` };
}

/**
 * The kubelet shows a FlexVolume's Secret in an argument, brings the agent only one Secret at a time, and through CSI
 * only one that is all text, which a keytab is not.
 */
function sealedSecretFor(
  { pvName, volumePlugin, secret, encryptionSecret, sealedIn }: VolumeRecord,
  { connection }: MountOptions,
): Reference | undefined {
  if (encryptionSecret) return keptSecretFor(pvName, sealedIn);
  const isSealed = volumePlugin === 'flex' || usesKerberos(connection);
  return isSealed && secret && sealedIn ? keptSecretFor(pvName, sealedIn) : undefined;
}

/** The Secret that the kubelet brings to the agent. */
function secretRefOf({ spec }: V1PersistentVolume): Reference | undefined {
  const { name, namespace = spec?.claimRef?.namespace ?? LOOPNAS } =
    spec?.flexVolume?.secretRef ?? spec?.csi?.nodeStageSecretRef ?? spec?.csi?.nodePublishSecretRef ?? {};
  return name ? { namespace, name } : undefined;
}

/** The sidecars may have asked for a name that did not suit a folder. A copy of a PV under another name stays another volume. */
function recordedName(pvName: string, volumeHandle: string): string {
  const safeName = folderSafeName(pvName);
  return parseVolumeId(volumeHandle)?.pvName === safeName ? safeName : pvName;
}

function controllerSecretOf(annotations: Record<string, string>): (string | undefined)[] {
  const standard = ['namespace', 'name'].map(
    (part) => annotations[`${DELETION_SECRET}-${part}`] || undefined,
  );
  return annotations[CONTROLLER_SECRET]?.split('/') ?? standard;
}

function nodeAffinityOf({ allowedTopologies }: VolumeRecord): V1PersistentVolumeSpec['nodeAffinity'] {
  const nodeSelectorTerms = allowedTopologies?.map((term) => ({
    matchExpressions: term.map(({ key, values }) => ({ key, operator: 'In', values })),
  }));
  return nodeSelectorTerms && { required: { nodeSelectorTerms } };
}

function pluginSource(
  record: VolumeRecord,
  location: VolumeDescription['location'],
  secret: Reference | undefined,
): V1PersistentVolumeSpec {
  const { volumePlugin, pvName, fsType, accessModes, encryption } = record;
  const passphraseSecret = passphraseSecretOf(record);
  const options = formatLocation({
    ...location,
    readOnlyMany: sharingFor(accessModes),
    encrypted: location.encrypted || Boolean(encryption),
    encryptionSecret: passphraseSecret && formatReference(passphraseSecret),
  });
  if (volumePlugin === 'flex') {
    // A share cannot be relabelled, and containerd then starts no pod. A FlexVolume driver asks for that always or never.
    const driver =
      kindOf(record) === 'directory' && isLabelledByRuntime() ? FLEX_DIRECTORY_DRIVER : FLEX_DRIVER;
    return { flexVolume: { driver, fsType, secretRef: secret, options } };
  }
  return {
    csi: {
      driver: LOOPNAS,
      volumeHandle: volumeHandleFor(pvName, location),
      fsType,
      nodeStageSecretRef: secret,
      // A volume stays staged from pod to pod, and the password may change meanwhile.
      nodePublishSecretRef: secret,
      volumeAttributes: options,
    },
  };
}
