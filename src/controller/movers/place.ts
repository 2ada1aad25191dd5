import type { Reference } from '../../base/reference.ts';
import type { KubeClient } from '../../kube/client.ts';
import type { Place } from '../../mover/order.ts';
import type { SecretValues } from '../../share/credentials.ts';
import { formatSource } from '../../share/source.ts';
import type { VolumeLocation } from '../../volume/settings/location.ts';
import { readSecret } from '../secrets.ts';

type Location = Pick<VolumeLocation, 'source' | 'subDir' | 'volumeType' | 'options'>;

/** `passphrases` is given only for an encrypted volume. */
export async function placeOf(
  client: KubeClient,
  { source, subDir, volumeType, options }: Location,
  secrets: { login?: Reference; passphrases?: Reference },
): Promise<Place> {
  const read = async (reference?: Reference): Promise<SecretValues | undefined> =>
    reference && readSecret(client, reference);
  return {
    ...{ source: formatSource(source), subDir, volumeType, mountOptions: options.text },
    login: await read(secrets.login),
    passphrases: await read(secrets.passphrases),
  };
}
