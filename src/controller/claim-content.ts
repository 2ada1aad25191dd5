import type { V1PersistentVolumeClaim } from '@kubernetes/client-node';
import { Problem } from '../base/errors.ts';
import type { Reference } from '../base/reference.ts';
import type { KubeClient } from '../kube/client.ts';
import { EMPTY, type Content } from '../volume/content/content.ts';
import type { NamedSource } from '../volume/reuse/decide.ts';
import { boundPvOf, refOf } from './bound-volume.ts';
import type { Context } from './context.ts';
import { pendingSnapshotOf } from './decide.ts';
import { readVolume } from './persistent-volume.ts';
import { fromAnnotation, parseFromSnapshot } from './snapshots/from-snapshot.ts';
import { fromVolumeSnapshot } from './snapshots/volume-snapshot.ts';

/** The source that a claim names. A claim with any other kind of source is a populator's. */
export function sourceOf(claim: V1PersistentVolumeClaim): NamedSource | undefined {
  const { metadata, spec } = claim;
  const reference = spec?.dataSourceRef ?? spec?.dataSource;
  if ((spec?.dataSourceRef?.namespace ?? metadata?.namespace) !== metadata?.namespace)
    throw new Problem(
      'invalid',
      "dataSourceRef names another namespace: a claim's source must be in its own",
    );
  // A backup tool restores a claim with its old annotations, and a source of its own.
  if (reference?.kind === 'VolumeSnapshot')
    return { kind: 'snapshot', text: `VolumeSnapshot ${reference.name}` };
  if (reference) return { kind: 'clone', text: `claim ${reference.name}` };
  const annotation = pendingSnapshotOf(claim);
  if (!annotation) return undefined;
  const { claimName, name } = parseFromSnapshot(annotation);
  return { kind: 'snapshot', text: `snapshot ${claimName}/${name}`, snapshotName: name };
}

/** Finds the very volume or snapshot that the claim's source means now. */
export async function findContent(context: Context, claim: V1PersistentVolumeClaim): Promise<Content> {
  const reference = claim.spec?.dataSourceRef ?? claim.spec?.dataSource;
  const annotation = pendingSnapshotOf(claim);
  if (!reference) return annotation ? fromAnnotation(context, claim, annotation) : EMPTY;
  const from = reference.kind === 'VolumeSnapshot' ? fromVolumeSnapshot : fromClaim;
  return from(context.client, { namespace: claim.metadata?.namespace ?? '', name: reference.name });
}

async function fromClaim(client: KubeClient, { namespace, name }: Reference): Promise<Content> {
  const original = await client.claim({ namespace, name });
  if (!original)
    throw new Problem(
      'missing',
      `dataSource names the claim "${name}", which does not exist in this namespace`,
    );
  const pv = original.status?.phase === 'Bound' && (await boundPvOf(client, original));
  if (!pv) throw new Problem('busy', `the clone waits for its dataSource, the claim "${name}", to be bound`);
  const volume = readVolume(pv);
  if (!volume)
    throw new Problem('invalid', `dataSource names the claim "${name}", which is not a loopnas volume`);
  const { pvName, location } = volume;
  return { from: 'clone', pvName, location, access: (await refOf(client, volume)).access };
}
