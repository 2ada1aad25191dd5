import { readFile } from 'node:fs/promises';
import { hostname } from 'node:os';
import { resolve } from 'node:path';
import { buffer } from 'node:stream/consumers';
import { Option, type Command } from 'commander';
import { messageOf, Problem } from '../../base/errors.ts';
import { LOOPNAS } from '../../base/names.ts';
import { parseReference, type Reference } from '../../base/reference.ts';
import { quote } from '../../base/text.ts';
import {
  ANY_CLAIM,
  applyClass,
  classOfSource,
  listClasses,
  type NamedClass,
} from '../../controller/classes.ts';
import { clusterView } from '../../controller/cluster-view.ts';
import { accessWithSecret } from '../../controller/secrets.ts';
import { hasCluster, KubeClient } from '../../kube/client.ts';
import { storageAccess, type ShareAccess } from '../../share/access.ts';
import { parseCredentialsFile, type SecretValues } from '../../share/credentials.ts';
import { looksLikeKeytab } from '../../share/kerberos/principals.ts';
import { LocalStore } from '../../share/local-store.ts';
import { parseMountOptions } from '../../share/options.ts';
import { SharePool } from '../../share/pool.ts';
import { parseSource, type Source } from '../../share/source.ts';
import type { MountedShare, Store } from '../../share/store.ts';
import { newRequester, type Requester } from '../../volume/fencing/lock.ts';
import type { VolumeClass } from '../../volume/settings/parameters.ts';
import { Volumes } from '../../volume/volumes.ts';
import { warn } from './output.ts';

export interface ShareOptions {
  secret?: string;
  credentials?: string;
  mountOptions?: string;
  local?: string;
}

/** A share that an operator named, and what the cluster knows of it. */
export interface NamedShare {
  access: ShareAccess;
  /** The source's folder on this machine, if this is the server. */
  local?: string;
  mountOptions: string;
  /** What --credentials or the environment gave. */
  login?: SecretValues;
  /** The Secret that nodes would use. */
  secret?: Reference;
  volumeClass?: NamedClass;
}

export const SOURCE_HELP =
  '//server/share[/folder], or the name of a StorageClass; before a claim it can be left out';
export const VOLUME_HELP = "the volume's folder, its PV's name, or namespace/claim";

const WHERE_TO_RUN = `
The kubectl plugin runs it in the controller's pod, where it finds the login in the StorageClass of that share:
  kubectl loopnas EXAMPLE
Or run it as root on any Linux machine that has the cifs module, with --credentials, or with
LOOPNAS_USERNAME, LOOPNAS_PASSWORD and LOOPNAS_DOMAIN set. With no login it is a guest.`;

export function addShareOptions(command: Command, example: string): Command {
  return command
    .option('--secret <[namespace/]name>', 'log in with this Secret')
    .option(
      '--credentials <file>',
      'log in with the username=, password= and domain= lines of this file, or with this keytab; - for stdin',
    )
    .option('--mount-options <list>', 'such as vers=3.0,seal')
    .addHelpText('after', WHERE_TO_RUN.replace('EXAMPLE', example));
}

/** For the commands that only read. */
export function localOption(): Option {
  return new Option(
    '--local <folder>',
    "on the server itself: read the source's folder there, and mount nothing",
  );
}

/** Shares are mounted where only this process sees them. `asksCluster` is for work that its PVs or VolumeSnapshots could forbid. */
export function volumesOf(named: NamedShare, command: string, { asksCluster = false } = {}): Volumes {
  return new Volumes({
    store: storeOf(named),
    requester: requesterOf(command),
    cluster: asksCluster && hasCluster() ? clusterView(new KubeClient()) : undefined,
    onErased: (_, message) => warn(message),
  });
}

export function requesterOf(command: string): Requester {
  return newRequester(`${command}-on-${process.env.NODE_NAME ?? hostname()}`);
}

/** For a listing that also asks for the sizes of files. */
export function useShare<T>(named: NamedShare, work: (mounted: MountedShare) => Promise<T>): Promise<T> {
  return storeOf(named).use(named.access, work);
}

function storeOf({ access, local }: NamedShare): Store {
  return local === undefined ? new SharePool() : new LocalStore(access.source, local);
}

export async function resolveShare(text: string, options: ShareOptions): Promise<NamedShare> {
  if (options.local !== undefined) return localShare(text, options.local, options);
  const typed = hasCluster() && /^[a-z0-9][a-z0-9.-]*$/.test(text) ? undefined : parseSource(text);
  const local = await readLocalLogin(options.credentials);
  const named = options.secret === undefined ? undefined : parseReference('--secret', options.secret);
  const volumeClass = typed ? await findClassOf(typed, Boolean(local ?? named)) : await readClass(text);
  const source = typed ?? (volumeClass as VolumeClass).location.source;
  const mountOptions =
    options.mountOptions === undefined
      ? volumeClass?.location.options
      : parseMountOptions([options.mountOptions], 'image');
  const location = { source, options: mountOptions ?? parseMountOptions([], 'image') };

  const reference = named ?? (local ? undefined : volumeClass?.controllerSecret);
  if (reference && `${reference.namespace}${reference.name}`.includes(ANY_CLAIM)) {
    throw new Problem(
      'invalid',
      `the class ${volumeClass?.name} has a Secret for each claim or namespace: name one with --secret`,
    );
  }
  const access =
    reference && !local
      ? await accessWithSecret(new KubeClient(), location, reference)
      : storageAccess(source, local, location.options);
  const isForImages = options.mountOptions !== undefined || volumeClass?.location.volumeType === 'image';
  return {
    access,
    login: local,
    mountOptions: isForImages ? location.options.text : '',
    secret: named ?? volumeClass?.nodeSecret,
    volumeClass,
  };
}

/** The server's own folder needs no login, and no cluster is asked, since that may be lost. */
function localShare(text: string, folder: string, { secret, mountOptions = '' }: ShareOptions): NamedShare {
  const options = parseMountOptions([mountOptions], 'image');
  return {
    access: storageAccess(parseSource(text), undefined, options),
    local: resolve(folder),
    mountOptions: options.text,
    secret: secret === undefined ? undefined : parseReference('--secret', secret),
  };
}

/** Undefined if there is no such class. */
export async function findClass(name: string): Promise<NamedClass | undefined> {
  const client = new KubeClient();
  const storageClass = await client.storageClass(name);
  if (!storageClass || storageClass.provisioner === LOOPNAS)
    return storageClass && applyClass(client, storageClass);
  throw new Problem(
    'invalid',
    `the StorageClass ${quote(name)} belongs to ${storageClass.provisioner}: name one of loopnas`,
  );
}

export async function readClass(name: string): Promise<NamedClass> {
  const volumeClass = await findClass(name);
  if (volumeClass) return volumeClass;
  throw new Problem(
    'missing',
    `there is no loopnas StorageClass named ${quote(name)}: name one, or give the share as //server/share`,
  );
}

async function findClassOf(source: Source, hasLogin: boolean): Promise<NamedClass | undefined> {
  try {
    return hasCluster() ? classOfSource(await listClasses(new KubeClient()), source) : undefined;
  } catch (error) {
    // A kubeconfig may well point at the cluster that was lost.
    if (hasLogin) return undefined;
    throw new Problem(
      'unreachable',
      `cannot look up the login in the cluster (${messageOf(error)}): give --credentials`,
    );
  }
}

async function readLocalLogin(file: string | undefined): Promise<SecretValues | undefined> {
  if (file !== undefined) {
    const [label, bytes] = [`the file ${file}`, await readInput(file)];
    const values = looksLikeKeytab(bytes)
      ? { keytab: bytes.toString('base64') }
      : parseCredentialsFile(bytes, label);
    return { label, values };
  }
  const { LOOPNAS_USERNAME: username, LOOPNAS_PASSWORD: password, LOOPNAS_DOMAIN: domain } = process.env;
  const values = Object.entries({ username, password, domain }).filter(
    (entry): entry is [string, string] => entry[1] !== undefined,
  );
  return values.length > 0
    ? { label: 'the LOOPNAS_ environment', values: Object.fromEntries(values) }
    : undefined;
}

async function readInput(file: string): Promise<Buffer> {
  try {
    return await (file === '-' ? buffer(process.stdin) : readFile(file));
  } catch (error) {
    throw new Problem('missing', `--credentials cannot be read: ${messageOf(error)}`);
  }
}
