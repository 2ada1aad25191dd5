// A claim whose dataSource is another claim gets a copy of its image where that serves, and else of its files.
import type { V1PersistentVolume, V1PersistentVolumeClaim } from '@kubernetes/client-node';
import { Problem } from '../../base/errors.ts';
import type { Content } from '../../volume/content/content.ts';
import { passphraseSecretOf, type VolumeRecord } from '../../volume/format/record.ts';
import { kindOf } from '../../volume/kinds/kind.ts';
import type { VolumeClass } from '../../volume/settings/parameters.ts';
import { boundPvOf, refOf } from '../bound-volume.ts';
import type { Context } from '../context.ts';
import { nodeSecretsOf, readVolume } from '../persistent-volume.ts';
import { passphrasesIn } from '../secrets.ts';
import { copyOf, NOT_KEPT } from './copy.ts';
import { canWrite, describePods, usersOf } from './users.ts';

export interface NewClaim {
  claim: V1PersistentVolumeClaim;
  volumeClass: VolumeClass;
  plan: VolumeRecord;
}

export async function fromClaim(context: Context, wanted: NewClaim, name: string): Promise<Content> {
  const { client, volumes, progress } = context;
  const { claim, volumeClass } = wanted;
  const original = await client.claim({ namespace: claim.metadata?.namespace, name });
  if (!original)
    throw new Problem(
      'missing',
      `dataSource names the claim "${name}", which does not exist in this namespace`,
    );
  const pv = original.status?.phase === 'Bound' && (await boundPvOf(client, original));
  if (!pv) throw new Problem('busy', `the clone waits for its dataSource, the claim "${name}", to be bound`);
  const volume = readVolume(pv);
  const isImage = volume?.location.volumeType === 'image';
  if (volume && isImage && wanted.plan.volumeType === 'image') {
    const ref = await refOf(client, volume);
    const record = await volumes.read(ref);
    if (!record || (await imageServes(context, wanted, pv, record)))
      return { from: 'clone', pvName: volume.pvName, location: volume.location, access: ref.access };
  }
  if (!volume && original.metadata?.deletionTimestamp)
    throw new Problem(
      'missing',
      `dataSource names the claim "${name}", which is being deleted, so no pod can read it`,
    );
  if (wanted.plan.volumeType === 'directory' && volume?.location.volumeType !== 'directory')
    void context.events.record(
      { kind: 'PersistentVolumeClaim', metadata: claim.metadata },
      'Warning',
      'MetadataNotKept',
      NOT_KEPT,
    );
  return copyOf(context, {
    ...{ key: claim.metadata?.uid ?? '', claim: original, pv, owner: claim, volumeClass },
    ending: isImage ? 'instant' : 'quiet',
    serves: { claim: claim.metadata },
    async isQuiet(hasCaughtUp) {
      if (!hasCaughtUp) return false;
      const writers = (await usersOf(client, original)).filter((pod) => canWrite(pod, name));
      progress.report(
        writers.length > 0
          ? `waiting for you to stop ${describePods(writers)}: the claim "${name}" cannot be held still, so its copy is finished only while no pod writes it`
          : 'copying what has changed',
      );
      return writers.length === 0;
    },
  });
}

async function imageServes(
  { client }: Context,
  { plan, volumeClass }: NewClaim,
  pv: V1PersistentVolume,
  record: VolumeRecord,
): Promise<boolean> {
  // No copy of the files would help here, and the clone says why.
  const isBlock = kindOf(record) === 'block';
  if (kindOf(record) !== kindOf(plan) || (isBlock && plan.sizeBytes < record.sizeBytes)) return true;
  if (plan.sizeBytes < record.sizeBytes || Boolean(plan.encryption) !== Boolean(record.encryption))
    return false;
  if (!isBlock && volumeClass.namesFsType && (plan.fsType === 'xfs') !== (record.fsType === 'xfs'))
    return false;
  if (!plan.encryption) return true;
  const own = await passphrasesIn(client, passphraseSecretOf(plan));
  // The original's Secret may have gone, where the new claim's still opens it.
  const its = await passphrasesIn(client, nodeSecretsOf(pv).passphrases).catch(() => own);
  const texts = [its.current.reveal(), its.previous?.reveal()];
  return [own.current, own.previous].some((one) => one && texts.includes(one.reveal()));
}
