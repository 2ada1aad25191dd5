import type { V1PersistentVolumeClaim, V1StorageClass } from '@kubernetes/client-node';
import { Problem } from '../base/errors.ts';
import { FLEX_DRIVER, LOOPNAS, ownNamespace } from '../base/names.ts';
import { parseQuantity } from '../base/quantity.ts';
import type { KubeClient } from '../kube/client.ts';
import type { VolumeRequest } from '../volume/plan.ts';
import { parseClass, type VolumeClass, type VolumeNames } from '../volume/settings/parameters.ts';
import { classNameOf, pvNameFor } from './decide.ts';

export async function readClass(client: KubeClient, claim: V1PersistentVolumeClaim): Promise<V1StorageClass> {
  const name = classNameOf(claim);
  const storageClass = await client.storageClass(name);
  if (!storageClass) throw new Problem('missing', `StorageClass "${name}" does not exist: create it`);
  if (storageClass.provisioner !== LOOPNAS)
    throw new Problem(
      'invalid',
      `StorageClass "${name}" belongs to ${storageClass.provisioner}, not to loopnas: use another class`,
    );
  return storageClass;
}

/** Reads a claim and its class, and refuses what loopnas would not honour. */
export async function parseClaim(
  client: KubeClient,
  claim: V1PersistentVolumeClaim,
  storageClass: V1StorageClass,
): Promise<VolumeRequest> {
  const { metadata, spec } = claim;
  if (spec?.selector) {
    throw new Problem(
      'invalid',
      'the claim has a selector, which picks among existing PVs and cannot apply to a new one: remove spec.selector',
    );
  }
  if (spec?.volumeAttributesClassName) {
    throw new Problem('invalid', 'loopnas has no volume attributes: remove spec.volumeAttributesClassName');
  }
  const names = {
    pvName: pvNameFor(claim),
    claim: { namespace: metadata?.namespace ?? '', name: metadata?.name ?? '' },
  };
  return {
    ...names,
    volumeClass: await withSuitablePlugin(
      client,
      storageClass,
      await applyClass(client, storageClass, names),
    ),
    storageClass: storageClass.metadata?.name,
    sizeBytes: parseQuantity('resources.requests.storage', spec?.resources?.requests?.storage ?? ''),
    accessModes: spec?.accessModes ?? [],
    block: spec?.volumeMode === 'Block',
    allowedTopologies: readTopologies(storageClass),
  };
}

/** A Secret that is named with no namespace is the one in `loopnas`, or else the one where loopnas is installed. */
export async function applyClass(
  client: KubeClient,
  { parameters = {}, mountOptions = [] }: V1StorageClass,
  names: VolumeNames,
): Promise<VolumeClass> {
  const parse = (namespace: string): VolumeClass => parseClass(parameters, mountOptions, names, namespace);
  const usual = parse(LOOPNAS);
  if (ownNamespace() === LOOPNAS) return usual;
  for (const secret of [usual.controllerSecret, usual.nodeSecret]) {
    if (secret?.namespace === LOOPNAS && !(await client.secret(secret))) return parse(ownNamespace());
  }
  return usual;
}

/** A class of csi-driver-smb names no plugin, and has a Secret that the kubelet would give to no FlexVolume. */
async function withSuitablePlugin(
  client: KubeClient,
  { parameters = {} }: V1StorageClass,
  volumeClass: VolumeClass,
): Promise<VolumeClass> {
  const has = (pattern: RegExp): boolean => Object.keys(parameters).some((key) => pattern.test(key.trim()));
  const { nodeSecret } = volumeClass;
  if (!nodeSecret || has(/^volumePlugin$/i) || !has(/^csi\.storage\.k8s\.io\/.*-secret-name$/i))
    return volumeClass;
  const secret = await client.secret(nodeSecret);
  return secret?.type === FLEX_DRIVER ? volumeClass : { ...volumeClass, volumePlugin: 'csi' };
}

/** A term with no expressions would match no node, where in a class it restricts nothing. */
export function readTopologies({
  allowedTopologies = [],
}: V1StorageClass): VolumeRequest['allowedTopologies'] {
  const terms = allowedTopologies.map(({ matchLabelExpressions = [] }) => matchLabelExpressions);
  return terms.length > 0 && terms.every((term) => term.length > 0) ? terms : undefined;
}
