import type { V1PersistentVolumeClaim, V1StorageClass } from '@kubernetes/client-node';
import { Problem } from '../base/errors.ts';
import { FLEX_DRIVER } from '../base/names.ts';
import { parseRequestedSize } from '../base/quantity.ts';
import { referenceTo } from '../base/reference.ts';
import type { KubeClient } from '../kube/client.ts';
import { namesLogin } from '../share/credentials.ts';
import type { VolumeRequest } from '../volume/plan.ts';
import type { VolumeClass } from '../volume/settings/parameters.ts';
import { applyClass, type NamedClass } from './classes.ts';
import { pvNameFor } from './decide.ts';
import { requireSecret } from './secrets.ts';
import { findStoodFor } from './stand-ins.ts';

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
  const names = { pvName: pvNameFor(claim), claim: referenceTo(metadata) };
  const volumeClass = await withSecretsFor(
    client,
    claim,
    storageClass,
    await applyClass(client, storageClass, names),
  );
  return {
    ...names,
    volumeClass: await withNodeLogin(client, await withSuitablePlugin(client, storageClass, volumeClass)),
    storageClass: volumeClass.name,
    sizeBytes: parseRequestedSize('resources.requests.storage', spec?.resources?.requests?.storage ?? ''),
    accessModes: spec?.accessModes ?? [],
    block: spec?.volumeMode === 'Block',
    allowedTopologies: volumeClass.allowedTopologies,
  };
}

async function withSecretsFor(
  client: KubeClient,
  claim: V1PersistentVolumeClaim,
  storageClass: V1StorageClass,
  own: NamedClass,
): Promise<NamedClass> {
  const names = await findStoodFor(client, claim);
  if (!names) return own;
  const { controllerSecret, nodeSecret, encryptionSecret } = await applyClass(client, storageClass, names);
  return { ...own, controllerSecret, nodeSecret, encryptionSecret };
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

/** If the nodes' Secret has only a passphrase, as Longhorn's do, they log in with the controller's. */
async function withNodeLogin(client: KubeClient, volumeClass: VolumeClass): Promise<VolumeClass> {
  const { location, nodeSecret, controllerSecret, encryptionSecret } = volumeClass;
  if (!location.encrypted || encryptionSecret || !nodeSecret || nodeSecret === controllerSecret)
    return volumeClass;
  const { data = {} } = await requireSecret(client, nodeSecret);
  if (namesLogin(Object.keys(data))) return volumeClass;
  return { ...volumeClass, nodeSecret: controllerSecret, encryptionSecret: nodeSecret };
}
