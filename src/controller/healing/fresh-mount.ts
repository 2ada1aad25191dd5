import type { V1PersistentVolume } from '@kubernetes/client-node';
import { Problem } from '../../base/errors.ts';
import { formatBytes } from '../../base/quantity.ts';
import type { KubeClient } from '../../kube/client.ts';
import { explainShareError } from '../../share/advice.ts';
import { connectThroughLink } from '../../share/connect.ts';
import { Share } from '../../share/share.ts';
import { requireRecord } from '../../volume/format/record.ts';
import { workingSpaceBytes } from '../../volume/format/size.ts';
import { accessToVolume } from '../../volume/home.ts';
import { writeKeptSecret } from '../kept-secrets/store.ts';
import { wishOfVolume } from '../kept-secrets/wish.ts';
import { nodeSecretsOf, readVolume } from '../persistent-volume.ts';
import { accessWithSecret, passphrasesIn } from '../secrets.ts';

/**
 * Fails, saying why, unless a node could now mount the volume and write to it. It logs in anew, since a
 * mount from the pool would go on with a password that the server no longer takes.
 */
export async function requireMountable(client: KubeClient, pv: V1PersistentVolume): Promise<void> {
  const { location } = readVolume(pv) ?? {};
  if (!location) throw new Problem('invalid', `${pv.metadata?.name} is not a loopnas volume`);
  const { login, passphrases } = nodeSecretsOf(pv);
  const access = accessToVolume(await accessWithSecret(client, location, login), location);
  if (location.encrypted) await passphrasesIn(client, passphrases);
  // The new pod must not get a sealed copy of the old password.
  const wish = wishOfVolume(pv);
  if (wish) await writeKeptSecret(client, wish);
  await using mount = await connectThroughLink(access);
  const share = new Share(access.source, mount.path);
  try {
    const space = await share.ping();
    if (location.volumeType === 'directory') return;
    const { allocation } = await requireRecord(share, location.subDir);
    const neededBytes = workingSpaceBytes(space);
    if (allocation === 'sparse' && space.freeBytes < neededBytes)
      throw new Problem(
        'full',
        `the share ${share.describe()} is full: make ${formatBytes(neededBytes)} free`,
      );
  } catch (error) {
    throw explainShareError(error, access);
  }
}
