// Writes and reads the Secrets that the controller keeps.
import { randomBytes } from 'node:crypto';
import type { V1Secret } from '@kubernetes/client-node';
import { Problem } from '../../base/errors.ts';
import { FLEX_DRIVER, ownNamespace } from '../../base/names.ts';
import { formatReference, type Reference } from '../../base/reference.ts';
import { KubeClient } from '../../kube/client.ts';
import { hasStatus } from '../../kube/errors.ts';
import { LOGIN_KEYS, type SecretValues } from '../../share/credentials.ts';
import { seal, SEAL_KEY_BYTES, SEALED, unseal } from '../../share/seal.ts';
import { KEY, LONGHORN_KEY, PREVIOUS_KEY } from '../../volume/encryption/passphrases.ts';
import { missingSecret, requireSecret, valuesOf } from '../secrets.ts';
import { originalsOf, revisionOf, sealKeySecret, type Wish } from './wish.ts';

/** On a kept Secret: what it was made from. */
export const REVISION = 'loopnas/sealed-revision';

const PASSPHRASE_KEYS = new RegExp(`^(${[KEY, PREVIOUS_KEY, LONGHORN_KEY].join('|')})$`, 'i');

/** The Secrets that were read, by `namespace/name`. */
type Originals = Map<string, V1Secret | undefined>;

/** Makes the key if there is none. A new one costs nothing, since all that it seals can be sealed again. */
export async function ensureSealKey(client: KubeClient): Promise<V1Secret> {
  const metadata = sealKeySecret();
  const existing = await client.secret(metadata);
  if (existing) return existing;
  await client
    .createSecret({ metadata, data: { key: randomBytes(SEAL_KEY_BYTES).toString('base64') } })
    .catch((error: unknown) => {
      if (!hasStatus(error, 409)) throw error;
    });
  return requireSecret(client, metadata);
}

/** Does nothing if it is up to date. */

export async function writeKeptSecret(client: KubeClient, wish: Wish): Promise<void> {
  const keySecret = await ensureSealKey(client);
  const originals: Originals = new Map([[formatReference(sealKeySecret()), keySecret]]);
  for (const reference of originalsOf(wish)) {
    const name = formatReference(reference);
    if (!originals.has(name)) originals.set(name, await client.secret(reference));
  }
  const revision = revisionOf(wish, (one) => versionOf(originals.get(formatReference(one))));
  const metadata = { ...wish.secret, annotations: { [REVISION]: revision }, ownerReferences: [wish.owner] };
  const earlier = await client.secret(wish.secret);
  if (earlier?.metadata?.annotations?.[REVISION] === revision) return;
  const { [SEALED.controller]: lastLogin } = earlier?.data ?? {};
  const body = {
    metadata: { ...metadata, resourceVersion: earlier?.metadata?.resourceVersion },
    type: wish.type ?? FLEX_DRIVER,
    data: lastLogin ? { [SEALED.controller]: lastLogin } : {},
    stringData: sealAll(keyIn(keySecret), wish, originals),
  };
  try {
    await (earlier ? client.replaceSecret(body) : client.createSecret(body));
  } catch (error) {
    if (hasStatus(error, 409)) return writeKeptSecret(client, wish);
    if (wish.secret.namespace === ownNamespace() || !hasStatus(error, 403, 404)) throw error;
    throw new Problem(
      'denied',
      `the PV gets its Secret from the namespace ${wish.secret.namespace}, and loopnas now runs in ${ownNamespace()}: install it there again, or make the PV anew with \`loopnas restore\``,
    );
  }
}

/** The login that the owner's Secret last had. */
export async function readKeptLogin(
  client: KubeClient,
  wish: Wish | undefined,
): Promise<SecretValues | undefined> {
  const kept = wish?.controller && (await client.secret(wish.secret));
  const sealed = kept && valuesOf(kept).values[SEALED.controller];
  return sealed ? unseal(keyIn(await ensureSealKey(client)), sealed)?.secret : undefined;
}

export function versionOf(secret: V1Secret | undefined): string {
  return secret?.metadata?.resourceVersion ?? 'none';
}

function keyIn({ data }: V1Secret): Buffer {
  return Buffer.from(data?.key ?? '', 'base64');
}

/** Deleting a Secret still locks the nodes out, so only the controller's login outlasts its original. */
function sealAll(key: Buffer, { node, controller }: Wish, originals: Originals): Record<string, string> {
  const pick = (reference: Reference | undefined, keys: RegExp): SecretValues | undefined => {
    const secret = reference && originals.get(formatReference(reference));
    if (!secret) return undefined;
    const { label, values } = valuesOf(secret);
    return { label, values: Object.fromEntries(Object.entries(values).filter(([name]) => keys.test(name))) };
  };
  const controllerLogin = pick(controller, LOGIN_KEYS);
  const forController = controllerLogin && { [SEALED.controller]: seal(key, { secret: controllerLogin }) };
  if (!node) return { ...forController };

  const [login, passphrases] = [pick(node.login, LOGIN_KEYS), pick(node.passphrases, PASSPHRASE_KEYS)];
  if (node.login && !login) return { ...forController, [SEALED.fault]: missingSecret(node.login).message };
  if (node.passphrases && !passphrases)
    return { ...forController, [SEALED.fault]: missingSecret(node.passphrases, [KEY]).message };
  const secret = {
    label: 'the Secret',
    ...login,
    values: { ...login?.values, ...passphrases?.values },
    isGuest: !login,
  };

  return {
    ...forController,
    [SEALED.node]: seal(key, { secret, volume: node.volume, namespace: node.namespace }),
  };
}
