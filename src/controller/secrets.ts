import type { V1Secret } from '@kubernetes/client-node';
import { isProblem, Problem } from '../base/errors.ts';
import { formatReference, type Reference, referenceTo } from '../base/reference.ts';
import type { KubeClient } from '../kube/client.ts';
import { storageAccess, type ShareAccess } from '../share/access.ts';
import { decodeSecret, MissingKey, type SecretValues } from '../share/credentials.ts';
import { KEY, parsePassphrases, type Passphrases } from '../volume/encryption/passphrases.ts';
import type { VolumeLocation } from '../volume/settings/location.ts';

/**
 * Reads a Secret into the access to a source. A fault in it comes with the command that mends it.
 * `spare` stands in for a Secret that has gone.
 */
export async function accessWithSecret(
  client: KubeClient,
  { source, options }: Pick<VolumeLocation, 'source' | 'options'>,
  reference: Reference | undefined,
  spare?: SecretValues,
): Promise<ShareAccess> {
  if (!reference) return storageAccess(source, undefined, options);
  const secret = await readSecret(client, reference).catch((error: unknown) => {
    if (spare && isProblem(error, 'missing')) return spare;
    throw error;
  });
  try {
    return storageAccess(source, secret, options);
  } catch (error) {
    if (!(error instanceof MissingKey)) throw error;
    const patch = JSON.stringify({ stringData: { [error.key]: error.key.toUpperCase() } });
    const command = `kubectl -n ${reference.namespace} patch secret ${reference.name} -p '${patch}'`;
    throw new Problem('invalid', `${error.message} with ${command}`);
  }
}

export async function readSecret(client: KubeClient, reference: Reference): Promise<SecretValues> {
  return valuesOf(await requireSecret(client, reference));
}

export async function requireSecret(client: KubeClient, reference: Reference): Promise<V1Secret> {
  const secret = await client.secret(reference);
  if (secret) return secret;
  throw missingSecret(reference);
}

export function valuesOf({ metadata, data = {} }: V1Secret): SecretValues {
  return { label: `Secret ${formatReference(referenceTo(metadata))}`, values: decodeSecret(data) };
}

export function missingSecret({ namespace, name }: Reference, keys = ['username', 'password']): Problem {
  const literals = keys
    .map(
      (key) =>
        `--from-literal=${key}=${key.toUpperCase().replace('USERNAME', 'USER').replace('RESTIC_', '')}`,
    )
    .join(' ');
  return new Problem(
    'missing',
    `Secret ${namespace}/${name} does not exist. Make it: kubectl -n ${namespace} create secret generic ${name} ${literals}`,
  );
}

export async function passphrasesIn(
  client: KubeClient,
  reference: Reference | undefined,
): Promise<Passphrases> {
  if (!reference) return parsePassphrases(undefined);
  const secret = await client.secret(reference);
  if (!secret) throw missingSecret(reference, [KEY]);
  return parsePassphrases(valuesOf(secret));
}
