import type { V1PersistentVolume, V1PersistentVolumeClaim } from '@kubernetes/client-node';
import { Problem } from '../../base/errors.ts';
import { quote, suggestClaim } from '../../base/text.ts';
import type { Context } from '../../controller/context.ts';
import { boundClaimOf, claimOf } from '../../controller/decide.ts';
import { optionsOf } from '../../controller/persistent-volume.ts';
import { KubeClient } from '../../kube/client.ts';
import { collections } from '../../kube/collections.ts';
import { Events } from '../../kube/events.ts';
import { listAll } from '../../kube/follow.ts';
import { SharePool } from '../../share/pool.ts';
import { Volumes } from '../../volume/volumes.ts';
import { showProgress } from './output.ts';
import { requesterOf } from './share-options.ts';

/** For a command that does what the controller would. */
export function commandContext(command: string): Context {
  const [client, store] = [new KubeClient(), new SharePool()];
  const volumes = new Volumes({ store, requester: requesterOf(command) });
  return { client, store, volumes, events: new Events(client), progress: showProgress() };
}

/** The bound claim that a user means by namespace/claim, its PV's name or its folder. */
export async function findBoundClaim(
  client: KubeClient,
  name: string,
): Promise<{ claim: V1PersistentVolumeClaim; pv: V1PersistentVolume }> {
  const pvs: V1PersistentVolume[] = [];
  await listAll(client, collections.volumes, (pv) => pv.status?.phase === 'Bound' && pvs.push(pv));
  const byName = pvs.filter((pv) => [boundClaimOf(pv), pv.metadata?.name].includes(name));
  const [pv, other] = byName.length > 0 ? byName : pvs.filter((one) => optionsOf(one)?.subDir === name);
  if (pv && other)
    throw new Problem('invalid', `several volumes are called ${name}: name one as namespace/claim`);
  const claim = pv && (await client.claim(claimOf(pv)));
  if (pv && claim && claim.metadata?.uid === pv.spec?.claimRef?.uid) return { claim, pv };
  const hint = suggestClaim(name, pvs.map(boundClaimOf));
  throw new Problem(
    'missing',
    `no bound claim is called ${quote(name)}.${hint || ' Write it as namespace/claim.'}`,
  );
}
