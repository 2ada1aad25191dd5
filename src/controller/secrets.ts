import { Problem } from '../base/errors.ts';
import { FLEX_DRIVER } from '../base/names.ts';
import type { Reference } from '../base/reference.ts';
import type { KubeClient } from '../kube/client.ts';
import { storageAccess, type ShareAccess } from '../share/access.ts';
import { decodeSecret, MissingKey, type SecretValues } from '../share/credentials.ts';
import { parsePassphrases, type Passphrases } from '../volume/encryption/passphrases.ts';
import type { VolumeLocation } from '../volume/settings/location.ts';

/** Reads a Secret into the access to a source. A fault in it comes with the command that mends it. */
export async function accessWithSecret(
  client: KubeClient,
  { source, options }: Pick<VolumeLocation, 'source' | 'options'>,
  reference: Reference | undefined,
  { forFlex = false } = {},
): Promise<ShareAccess> {
  if (!reference) return storageAccess(source, undefined, options);
  const secret = await readSecret(client, reference, { forFlex });
  try {
    return storageAccess(source, secret, options);
  } catch (error) {
    if (!(error instanceof MissingKey)) throw error;
    const patch = JSON.stringify({ stringData: { [error.key]: error.key.toUpperCase() } });
    const command = `kubectl -n ${reference.namespace} patch secret ${reference.name} -p '${patch}'`;
    throw new Problem('invalid', `${error.message} with ${command}`);
  }
}

export async function readSecret(
  client: KubeClient,
  { namespace, name }: Reference,
  { forFlex = false } = {},
): Promise<SecretValues> {
  const label = `Secret ${namespace}/${name}`;
  const kubectl = `kubectl -n ${namespace}`;
  const secret = await client.secret({ namespace, name });
  if (!secret) {
    throw new Problem(
      'missing',
      `${label} does not exist. Make it: ${kubectl} create secret generic ${name} --type=${FLEX_DRIVER} --from-literal=username=USER --from-literal=password=PASSWORD`,
    );
  }
  if (forFlex && secret.type !== FLEX_DRIVER) {
    throw new Problem(
      'invalid',
      `${label} has type ${secret.type}, but the kubelet gives a FlexVolume only Secrets of type ${FLEX_DRIVER}. Set volumePlugin: csi in the class, or replace the Secret: ${kubectl} get secret ${name} -o yaml | sed 's|^type: .*|type: ${FLEX_DRIVER}|' | kubectl replace --force -f -`,
    );
  }
  return { label, values: decodeSecret(secret.data ?? {}) };
}

/** A volume's passphrases are in the Secret that its nodes get. */
export async function passphrasesIn(
  client: KubeClient,
  reference: Reference | undefined,
): Promise<Passphrases> {
  return parsePassphrases(reference && (await readSecret(client, reference)));
}
