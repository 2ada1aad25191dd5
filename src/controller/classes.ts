// Reads the StorageClasses of loopnas.
import type { V1PersistentVolumeClaim, V1StorageClass } from '@kubernetes/client-node';
import { ifValid, Problem, unlessProblem } from '../base/errors.ts';
import { LOOPNAS, ownNamespace } from '../base/names.ts';
import type { KubeClient } from '../kube/client.ts';
import { collections } from '../kube/collections.ts';
import { listAll } from '../kube/follow.ts';
import { pathIdentity, shareIdentity, type Source } from '../share/source.ts';
import type { VolumeRecord } from '../volume/format/record.ts';
import { parseClass, type VolumeClass, type VolumeNames } from '../volume/settings/parameters.ts';
import { classNameOf } from './decide.ts';

export type NamedClass = VolumeClass & Pick<VolumeRecord, 'allowedTopologies'> & { name: string };

/** Stands for the claim, where a class is read with none. */
export const ANY_CLAIM = 'any-claim';
const ANY_NAMES = { pvName: ANY_CLAIM, claim: { namespace: ANY_CLAIM, name: ANY_CLAIM } };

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

/** A Secret that is named with no namespace is the one in `loopnas`, or else the one where loopnas is installed. */
export async function applyClass(
  client: KubeClient,
  storageClass: V1StorageClass,
  names: VolumeNames = ANY_NAMES,
): Promise<NamedClass> {
  const { metadata, parameters = {}, mountOptions = [] } = storageClass;
  const parse = (namespace: string): NamedClass => ({
    ...parseClass(parameters, mountOptions, names, namespace),
    name: metadata?.name ?? '',
    allowedTopologies: readTopologies(storageClass),
  });
  const usual = parse(LOOPNAS);
  if (ownNamespace() === LOOPNAS) return usual;
  for (const secret of [usual.controllerSecret, usual.nodeSecret, usual.encryptionSecret]) {
    if (secret?.namespace === LOOPNAS && !(await client.secret(secret))) return parse(ownNamespace());
  }
  return usual;
}

/** What a class says of the volumes that it has. Undefined for another driver's class, and for a faulty one. */
export function rulesOf(
  storageClass: V1StorageClass | undefined,
): Pick<VolumeClass, 'policies' | 'failoverAfterMs'> | undefined {
  if (storageClass?.provisioner !== LOOPNAS) return undefined;
  return ifValid(() => parseRules(storageClass));
}

export function parseRules({
  parameters = {},
}: V1StorageClass): Pick<VolumeClass, 'location' | 'policies' | 'failoverAfterMs'> {
  return parseClass(parameters, [], ANY_NAMES);
}

/** The valid ones, newest first. */
export async function listClasses(client: KubeClient, names?: VolumeNames): Promise<NamedClass[]> {
  const all: V1StorageClass[] = [];
  await listAll(client, collections.classes, (one) => one.provisioner === LOOPNAS && all.push(one));
  const madeAt = ({ metadata }: V1StorageClass): number => metadata?.creationTimestamp?.getTime() ?? 0;
  const classes: (NamedClass | undefined)[] = [];
  for (const storageClass of all.sort((a, b) => madeAt(b) - madeAt(a)))
    classes.push(await unlessProblem(['invalid'], applyClass(client, storageClass, names)));
  return classes.filter((one) => one !== undefined);
}

/** The class with this very source, or else one on the same share. */
export function classOfSource(classes: NamedClass[], source: Source): NamedClass | undefined {
  const near = classes.filter(({ location }) => shareIdentity(location.source) === shareIdentity(source));
  return near.find(({ location }) => pathIdentity(location.source) === pathIdentity(source)) ?? near[0];
}

/** A term with no expressions would match no node, where in a class it restricts nothing. */
function readTopologies({ allowedTopologies = [] }: V1StorageClass): VolumeRecord['allowedTopologies'] {
  const terms = allowedTopologies.map(({ matchLabelExpressions = [] }) => matchLabelExpressions);
  return terms.length > 0 && terms.every((term) => term.length > 0) ? terms : undefined;
}
