import type { V1PersistentVolume } from '@kubernetes/client-node';
import type { Reference } from '../../base/reference.ts';
import type { KubeClient } from '../../kube/client.ts';
import type { Place } from '../../mover/order.ts';
import type { SecretValues } from '../../share/credentials.ts';
import { formatSource, type Source } from '../../share/source.ts';
import { passphraseSecretOf, type VolumeRecord } from '../../volume/format/record.ts';
import type { VolumeLocation } from '../../volume/settings/location.ts';
import type { VolumeClass } from '../../volume/settings/parameters.ts';
import { nodeSecretsOf } from '../persistent-volume.ts';
import { readSecret } from '../secrets.ts';

type Location = Pick<VolumeLocation, 'source' | 'subDir' | 'volumeType' | 'options'>;

/** `record` is the volume's own, if it has one. */
export function placeOfVolume(
  client: KubeClient,
  pv: V1PersistentVolume,
  location: VolumeLocation,
  record: VolumeRecord | undefined,
): Promise<Place> {
  const { login, passphrases } = nodeSecretsOf(pv);
  return placeOf(client, location, {
    login,
    passphrases: location.encrypted || record?.encryption ? passphrases : undefined,
  });
}

/** `source` is where a DFS link has led, or else the class's. */
export function placeOfNew(
  client: KubeClient,
  volumeClass: VolumeClass,
  plan: VolumeRecord,
  source: Source,
): Promise<Place> {
  // A directory volume's files must be those of its pods' login.
  const login = plan.volumeType === 'directory' ? volumeClass.nodeSecret : volumeClass.controllerSecret;
  const { username, domain } = volumeClass.location.source;
  const location = { ...volumeClass.location, source: { ...source, username, domain }, subDir: plan.subDir };
  return placeOf(client, location, { login, passphrases: plan.encryption && passphraseSecretOf(plan) });
}

async function placeOf(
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
