import type { V1PersistentVolume } from '@kubernetes/client-node';
import { recordBinding } from '../volume/rebind.ts';
import type { Context } from './context.ts';
import { boundClaimOf, RECORDED_CLAIM } from './decide.ts';
import { readVolume } from './persistent-volume.ts';
import { accessWithSecret } from './secrets.ts';

/** Tells a volume's record of the claim that it is bound to now, so that `restore` gives back that one. */
export async function rebind({ client, pool, progress }: Context, pv: V1PersistentVolume): Promise<void> {
  const { metadata = {}, spec } = pv;
  const volume = readVolume(pv);
  if (volume) {
    const { pvName, location, secret } = volume;
    const { subDir, volumeType } = location;
    const claim = { namespace: spec?.claimRef?.namespace ?? '', name: spec?.claimRef?.name ?? '' };
    const binding = { pvName, subDir, volumeType, claim, storageClass: spec?.storageClassName || undefined };
    const access = await accessWithSecret(client, location, secret);
    progress.report('mounting the share');
    await pool.use(access, ({ share }) => recordBinding(share, binding));
  }
  const annotations = { [RECORDED_CLAIM]: boundClaimOf(pv) };
  await client.patchVolume(metadata.name, {
    metadata: { uid: metadata.uid, annotations },
  });
}
