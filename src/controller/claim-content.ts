import type { V1PersistentVolumeClaim } from '@kubernetes/client-node';
import { Problem } from '../base/errors.ts';
import { EMPTY, type Content } from '../volume/content/content.ts';
import type { NamedSource } from '../volume/reuse/decide.ts';
import { fromBackupAnnotation, parseFromBackup } from './backups/from-backup.ts';
import { FROM_BACKUP } from './claim-policies.ts';
import type { Context } from './context.ts';
import { fromClaim, type NewClaim } from './copies/from-claim.ts';
import { fillingOf } from './decide.ts';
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
  const filling = fillingOf(claim);
  if (!filling || filling.isDone) return undefined;
  if (filling.key === FROM_BACKUP) {
    const { claimName, id } = parseFromBackup(filling.text);
    return { kind: 'backup', text: `backup ${claimName}/${id}` };
  }
  if (metadata?.annotations?.[FROM_BACKUP])
    throw new Problem(
      'invalid',
      `the claim has the annotations ${filling.key} and ${FROM_BACKUP}: remove one`,
    );
  const { claimName, name } = parseFromSnapshot(filling.text);
  return { kind: 'snapshot', text: `snapshot ${claimName}/${name}`, snapshotName: name };
}

/** Finds the very volume, snapshot or backup that the claim's source means now. */
export async function findContent(context: Context, wanted: NewClaim): Promise<Content> {
  const { claim, volumeClass } = wanted;
  const reference = claim.spec?.dataSourceRef ?? claim.spec?.dataSource;
  if (!reference) {
    const filling = fillingOf(claim);
    if (!filling || filling.isDone) return EMPTY;
    return filling.key === FROM_BACKUP
      ? fromBackupAnnotation(context, claim, volumeClass, filling.text)
      : fromAnnotation(context, claim, filling.text);
  }
  if (reference.kind !== 'VolumeSnapshot') return fromClaim(context, wanted, reference.name);
  return fromVolumeSnapshot(context.client, {
    namespace: claim.metadata?.namespace ?? '',
    name: reference.name,
  });
}
