import { setTimeout as sleep } from 'node:timers/promises';
import type { V1PersistentVolume } from '@kubernetes/client-node';
import { isProblem, messageOf } from '../base/errors.ts';
import { log } from '../base/log.ts';
import { LOOPNAS } from '../base/names.ts';
import { backoffMs } from '../base/time.ts';
import { collections } from '../kube/collections.ts';
import { listAll } from '../kube/follow.ts';
import type { Services } from './context.ts';
import { PROVISIONED_BY } from './decide.ts';
import { readVolume } from './persistent-volume.ts';
import { accessWithSecret } from './secrets.ts';
import { listClasses } from './snapshots/access.ts';

/** Tells the trash keeper of the sources in which an earlier controller may have left something. */
export async function watchKnownTrash(services: Services, signal: AbortSignal): Promise<void> {
  for (let failures = 1; !signal.aborted; failures++) {
    try {
      return await findSources(services);
    } catch (error) {
      log.warn(`could not list the sources that may have a trash, and tries again: ${messageOf(error)}`);
      await sleep(backoffMs(failures, 1000, 60_000), undefined, { signal }).catch(() => undefined);
    }
  }
}

async function findSources({ client, volumes: { trashKeeper } }: Services): Promise<void> {
  // PVs come first, since a class may have a Secret for each namespace, which only they name.
  await listAll(client, collections.volumes, (pv: V1PersistentVolume) => {
    try {
      const volume = pv.metadata?.annotations?.[PROVISIONED_BY] === LOOPNAS && readVolume(pv);
      if (volume)
        trashKeeper.watch(volume.location.source, {
          readAccess: () => accessWithSecret(client, volume.location, volume.secret),
        });
    } catch (error) {
      if (!isProblem(error, 'invalid')) throw error;
    }
  });
  const names = { pvName: 'pv', claim: { namespace: 'default', name: 'claim' } };
  for (const { location, controllerSecret } of await listClasses(client, names))
    trashKeeper.watch(location.source, {
      readAccess: () => accessWithSecret(client, location, controllerSecret),
    });
}
