import type { V1PersistentVolume, V1PersistentVolumeClaim, V1StorageClass } from '@kubernetes/client-node';
import { Problem } from '../base/errors.ts';
import { LOOPNAS, ownNamespace } from '../base/names.ts';
import { parseQuantity } from '../base/quantity.ts';
import type { KubeClient } from '../kube/client.ts';
import { paths } from '../kube/paths.ts';
import { EMPTY, type Content } from '../volume/content/content.ts';
import type { VolumeRequest } from '../volume/provision.ts';
import { parseClass, type VolumeClass, type VolumeNames } from '../volume/settings/parameters.ts';
import { classNameOf, pvNameFor } from './decide.ts';
import { readVolume } from './persistent-volume.ts';
import { accessWithSecret } from './secrets.ts';

export async function readClass(client: KubeClient, claim: V1PersistentVolumeClaim): Promise<V1StorageClass> {
  const name = classNameOf(claim);
  const storageClass = await client.get<V1StorageClass>(paths.class(name));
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
    volumeClass: await applyClass(client, storageClass, names),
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
    if (secret?.namespace === LOOPNAS && !(await client.get(paths.secret(LOOPNAS, secret.name))))
      return parse(ownNamespace());
  }
  return usual;
}

/** A term with no expressions would match no node, where in a class it restricts nothing. */
export function readTopologies({
  allowedTopologies = [],
}: V1StorageClass): VolumeRequest['allowedTopologies'] {
  const terms = allowedTopologies.map(({ matchLabelExpressions = [] }) => matchLabelExpressions);
  return terms.length > 0 && terms.every((term) => term.length > 0) ? terms : undefined;
}

/** What the claim's volume is to start with. */
export async function findContent(
  client: KubeClient,
  { metadata, spec }: V1PersistentVolumeClaim,
): Promise<Content> {
  const reference = spec?.dataSourceRef ?? spec?.dataSource;
  if (!reference) return EMPTY;
  const { kind, name, apiGroup } = reference;
  if (kind !== 'PersistentVolumeClaim' || apiGroup) {
    throw new Problem(
      'invalid',
      `dataSource is a ${kind}, and loopnas can only clone a PersistentVolumeClaim: remove it`,
    );
  }
  if ((spec?.dataSourceRef?.namespace ?? metadata?.namespace) !== metadata?.namespace) {
    throw new Problem(
      'invalid',
      "dataSourceRef names another namespace: a clone's source must be in its own",
    );
  }
  const original = await client.get<V1PersistentVolumeClaim>(paths.claim(metadata?.namespace, name));
  if (!original)
    throw new Problem(
      'missing',
      `dataSource names the claim "${name}", which does not exist in this namespace`,
    );
  const pvName = original.status?.phase === 'Bound' ? original.spec?.volumeName : undefined;
  const pv = pvName ? await client.get<V1PersistentVolume>(paths.volume(pvName)) : undefined;
  if (!pvName || !pv || pv.spec?.claimRef?.uid !== original.metadata?.uid) {
    throw new Problem('busy', `the clone waits for its dataSource, the claim "${name}", to be bound`);
  }
  const volume = readVolume(pv);
  if (!volume)
    throw new Problem('invalid', `dataSource names the claim "${name}", which is not a loopnas volume`);
  return {
    from: 'clone',
    pvName: volume.pvName,
    location: volume.location,
    access: await accessWithSecret(client, volume.location, volume.secret),
  };
}
