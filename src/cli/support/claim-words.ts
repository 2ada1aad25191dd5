// Finds the class of a claim that a user has named with none.
import type { V1PersistentVolume } from '@kubernetes/client-node';
import { ifValid, isProblem, messageOf, Problem } from '../../base/errors.ts';
import { formatReference, isObjectName } from '../../base/reference.ts';
import { quote, suggestClaim } from '../../base/text.ts';
import { unattended } from '../../base/time.ts';
import { listBackups } from '../../backup/catalogue.ts';
import { ANY_CLAIM, classOfSource, listClasses, type NamedClass } from '../../controller/classes.ts';
import { boundClaimOf } from '../../controller/decide.ts';
import { optionsOf, readVolume } from '../../controller/persistent-volume.ts';
import { hasCluster, KubeClient } from '../../kube/client.ts';
import { collections } from '../../kube/collections.ts';
import { listAll } from '../../kube/follow.ts';
import { formatSource, parseSource, pathIdentity } from '../../share/source.ts';
import { namesOf } from '../../volume/catalogue.ts';
import type { Call, Completion } from './arguments.ts';
import { warn } from './output.ts';
import { resolveRepository, useRepository } from './repository-options.ts';
import { resolveShare, volumesOf } from './share-options.ts';

const OWN_LOGIN = ['--local', '--secret', '--credentials'];

/** Undefined if the words are to stay. A reading with a source always wins, where the number of words allows one. */
export async function completeClaim(call: Call): Promise<Completion | undefined> {
  const { command, operands, flags } = call;
  const [first = '', second = ''] = operands;
  const { registeredArguments: wanted } = command;
  // The kubectl plugin passes on its -n.
  const namespace = process.env.LOOPNAS_CLAIM_NAMESPACE;
  const inNamespace = (name: string): string =>
    name.includes('/') ? name : `${namespace ?? 'default'}/${name}`;
  const parts = first.split('/');
  if (!hasCluster() || parts.length > 2 || !parts.every(isObjectName)) return undefined;
  const client = new KubeClient();
  const mayBeClaim = (word: string): boolean => Boolean(namespace) && isObjectName(word);
  const asClaim = async (word: string): Promise<V1PersistentVolume | undefined> => {
    const pvs = await listBound(client);
    const isTaken = pvs.some((pv) => [pv.metadata?.name, optionsOf(pv)?.subDir].includes(word));
    return isTaken ? undefined : pvs.find((pv) => boundClaimOf(pv) === inNamespace(word));
  };
  if (wanted[0]?.name() === 'claim') {
    const isClaim = mayBeClaim(first) && !(await client.volume(first));
    return isClaim ? { replaces: 1, operands: [inNamespace(first)] } : undefined;
  }

  const isShort = operands.length < wanted.filter(({ required }) => required).length;
  const isFull = operands.length >= wanted.length && !wanted.at(-1)?.variadic;
  const hasLogin =
    OWN_LOGIN.some((flag) => flags.includes(flag)) ||
    'LOOPNAS_USERNAME' in process.env ||
    'RESTIC_REPOSITORY' in process.env;
  if (!isShort && (hasLogin || (isFull && !mayBeClaim(second)))) return undefined;
  const classes = await listClasses(client);
  const isSource = parts.length === 1 ? Boolean(await client.storageClass(first)) : isShareOf(classes, first);
  if (!isShort && (isFull || isSource)) {
    const pv = mayBeClaim(second) ? await asClaim(second) : undefined;
    return pv && { replaces: 2, operands: [first, volumeWord(call, pv)] };
  }

  const claim = inNamespace(first);
  const pvs = await listBound(client);
  const pv =
    pvs.find((one) => one.metadata?.name === first) ?? pvs.find((one) => boundClaimOf(one) === claim);
  const isOfTrash = command.name() === 'undelete' || command.parent?.name() === 'trash';
  if (pv && !isOfTrash) return ofBound(call, pv, classes);
  // The word was meant as a class, and the command says what it lacks.
  if (isSource || (!isShort && parts.length === 1 && !namespace)) return undefined;
  const found = await findClassWith(call, classes, [claim, first]);
  if (found) return { replaces: 1, operands: found };
  if (!isShort) return undefined;
  const hint = suggestClaim(first, pvs.map(boundClaimOf));
  throw new Problem(
    'missing',
    `no claim is or was called ${quote(claim)}.${hint || ' Write it as namespace/claim.'}`,
  );
}

async function listBound(client: KubeClient): Promise<V1PersistentVolume[]> {
  const pvs: V1PersistentVolume[] = [];
  await listAll(
    client,
    collections.volumes,
    (pv) => pv.status?.phase === 'Bound' && optionsOf(pv) && pvs.push(pv),
  );
  return pvs;
}

function isShareOf(classes: NamedClass[], text: string): boolean {
  const source = ifValid(() => parseSource(text));
  return Boolean(source && classOfSource(classes, source));
}

function volumeWord({ command }: Call, pv: V1PersistentVolume): string {
  return command.registeredArguments[1]?.name() === 'folder'
    ? (optionsOf(pv)?.subDir ?? '')
    : boundClaimOf(pv);
}

function usesRepository({ command, flags }: Call): boolean {
  return command.parent?.name() === 'backup' || flags.includes('--backup');
}

/** The class may have gone, or name another share by now, or have a Secret for each namespace. The PV knows better. */
function ofBound(call: Call, pv: V1PersistentVolume, classes: NamedClass[]): Completion | undefined {
  const volume = readVolume(pv);
  if (!volume) return undefined;
  const {
    location: { source },
    secret,
  } = volume;
  const own = classes.find(({ name }) => name === pv.spec?.storageClassName);
  const isSame = own && pathIdentity(own.location.source) === pathIdentity(source);
  const word = own && (isSame || usesRepository(call)) ? own.name : formatSource(source);
  const needsSecret = !isSame || JSON.stringify(own.controllerSecret ?? '').includes(ANY_CLAIM);
  const takesSecret = !usesRepository(call) && !OWN_LOGIN.some((flag) => call.flags.includes(flag));
  const options = secret && needsSecret && takesSecret ? ['--secret', formatReference(secret)] : [];
  return { replaces: 1, operands: [word, volumeWord(call, pv)], options };
}

/** For a claim that has been deleted: the class whose share or repository has one of the names, and that name. */
async function findClassWith(
  call: Call,
  classes: NamedClass[],
  names: string[],
): Promise<string[] | undefined> {
  const isBackup = usesRepository(call);
  const placeOf = ({ location, policies }: NamedClass): string | undefined =>
    isBackup ? policies.backup?.secret : pathIdentity(location.source);
  const candidates = [...new Map(classes.filter(placeOf).map((one) => [placeOf(one), one.name])).values()];
  const listNames = async (className: string): Promise<string[]> => {
    if (isBackup) {
      const repository = await resolveRepository(className, names[0], {});
      const backups = await useRepository(repository, (restic) => listBackups(restic, unattended.signal));
      return backups.flatMap(({ claim, pv }) => [formatReference(claim), pv]);
    }
    const named = await resolveShare(className, {});
    const options = { progress: unattended, warn: () => undefined, withSnapshots: true };
    return (await volumesOf(named, 'search').list(named.access, options)).flatMap(namesOf);
  };
  const search = async (className: string): Promise<string[][]> => {
    const known = await listNames(className).catch((error: unknown): string[] => {
      if (!isProblem(error, 'missing')) warn(`cannot look in the class ${className}: ${messageOf(error)}`);
      return [];
    });
    const name = names.find((one) => known.includes(one));
    return name ? [[className, name]] : [];
  };
  const found = (await Promise.all(candidates.map(search))).flat();
  if (found.length < 2) return found[0];
  throw new Problem(
    'invalid',
    `the classes ${found.map(([name]) => name).join(' and ')} each know ${names[0]}: put one before it`,
  );
}
