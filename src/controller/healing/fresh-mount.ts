import type { V1PersistentVolume } from '@kubernetes/client-node';
import { Problem } from '../../base/errors.ts';
import { formatBytes } from '../../base/quantity.ts';
import type { KubeClient } from '../../kube/client.ts';
import { explainShareError } from '../../share/advice.ts';
import { connect } from '../../share/connect.ts';
import { Share } from '../../share/share.ts';
import { requireRecord } from '../../volume/format/record.ts';
import { workingSpaceBytes } from '../../volume/format/size.ts';
import { nodeSecretOf, readVolume } from '../persistent-volume.ts';
import { accessWithSecret, passphrasesIn } from '../secrets.ts';

/**
 * Fails, saying why, unless a node could now mount the volume and write to it. It logs in anew, since a
 * mount from the pool would go on with a password that the server no longer takes.
 */
export async function requireMountable(client: KubeClient, pv: V1PersistentVolume): Promise<void> {
  const { location } = readVolume(pv) ?? {};
  if (!location) throw new Problem('invalid', `${pv.metadata?.name} is not a loopnas volume`);
  const access = await accessWithSecret(client, location, nodeSecretOf(pv));
  if (location.encrypted) await passphrasesIn(client, nodeSecretOf(pv));
  await using mount = await connect(access);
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
