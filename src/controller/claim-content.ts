import type { V1PersistentVolumeClaim } from '@kubernetes/client-node';
import { Problem } from '../base/errors.ts';
import type { Reference } from '../base/reference.ts';
import type { KubeClient } from '../kube/client.ts';
import { EMPTY, type Content } from '../volume/content/content.ts';
import type { Context } from './context.ts';
import { FROM_SNAPSHOT } from './decide.ts';
import { readVolume } from './persistent-volume.ts';
import { accessWithSecret } from './secrets.ts';
import { fromAnnotation, fromVolumeSnapshot } from './snapshots/restore-source.ts';

/** What the claim's volume is to start with. A claim with any other kind of source is a populator's. */
export async function findContent(context: Context, claim: V1PersistentVolumeClaim): Promise<Content> {
  const { metadata, spec } = claim;
  const reference = spec?.dataSourceRef ?? spec?.dataSource;
  const annotation = metadata?.annotations?.[FROM_SNAPSHOT];
  // A backup tool restores a claim with its old annotations, and a source of its own.
  if (!reference) return annotation ? fromAnnotation(context, claim, annotation) : EMPTY;
  const namespace = metadata?.namespace ?? '';
  if ((spec?.dataSourceRef?.namespace ?? namespace) !== namespace)
    throw new Problem(
      'invalid',
      "dataSourceRef names another namespace: a claim's source must be in its own",
    );
  const from = reference.kind === 'VolumeSnapshot' ? fromVolumeSnapshot : fromClaim;
  return from(context.client, { namespace, name: reference.name });
}

async function fromClaim(client: KubeClient, { namespace, name }: Reference): Promise<Content> {
  const original = await client.claim({ namespace, name });
  if (!original)
    throw new Problem(
      'missing',
      `dataSource names the claim "${name}", which does not exist in this namespace`,
    );
  const pvName = original.status?.phase === 'Bound' ? original.spec?.volumeName : undefined;
  const pv = pvName ? await client.volume(pvName) : undefined;
  if (!pvName || !pv || pv.spec?.claimRef?.uid !== original.metadata?.uid) {
    throw new Problem('busy', `the clone waits for its dataSource, the claim "${name}", to be bound`);
  }
  const volume = readVolume(pv);
  if (!volume)
    throw new Problem('invalid', `dataSource names the claim "${name}", which is not a loopnas volume`);
  return {
    from: 'clone',
    pvName: volume.pvName,
    location: volume.location,
    access: await accessWithSecret(client, volume.location, volume.secret),
  };
}
