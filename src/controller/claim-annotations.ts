// The steps that a bound claim's annotations call for.
import type { V1PersistentVolumeClaim } from '@kubernetes/client-node';
import { FILLED_FROM, findAnnotationFault } from './claim-policies.ts';
import type { Context } from './context.ts';
import { fillingOf } from './decide.ts';

/**
 * A backup tool copies a claim's annotations to a new claim, which it fills itself. The mark goes along, and
 * says that the snapshot or backup is not meant for that one. To remove the annotation would start a fight with GitOps tools.
 */
export function markFilled({ client }: Context, { metadata = {} }: V1PersistentVolumeClaim): Promise<void> {
  const annotations = { [FILLED_FROM]: fillingOf({ metadata })?.text };
  return client.patchClaim(metadata, { metadata: { uid: metadata.uid, annotations } });
}

export async function warnOfAnnotation(
  { events }: Context,
  { metadata }: V1PersistentVolumeClaim,
): Promise<void> {
  const message = `${findAnnotationFault(metadata)?.message} Until then, no snapshot or backup of this claim is pruned.`;
  await events.record({ kind: 'PersistentVolumeClaim', metadata }, 'Warning', 'UnknownAnnotation', message);
}
