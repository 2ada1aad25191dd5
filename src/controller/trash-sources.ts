import { ifValid, messageOf } from '../base/errors.ts';
import { log } from '../base/log.ts';
import { LOOPNAS } from '../base/names.ts';
import type { Reference } from '../base/reference.ts';
import { backoffMs, pause } from '../base/time.ts';
import { collections } from '../kube/collections.ts';
import { listAll } from '../kube/follow.ts';
import type { VolumeClass } from '../volume/settings/parameters.ts';
import { listClasses } from './classes.ts';
import type { Services } from './context.ts';
import { PROVISIONED_BY } from './decide.ts';
import { readVolume } from './persistent-volume.ts';
import { accessWithSecret } from './secrets.ts';

/** Tells the trash keeper of the sources in which an earlier controller may have left something. */
export async function watchKnownTrash(services: Services, signal: AbortSignal): Promise<void> {
  for (let failures = 1; !signal.aborted; failures++) {
    try {
      return await findSources(services);
    } catch (error) {
      log.warn(`could not list the sources that may have a trash, and tries again: ${messageOf(error)}`);
      await pause(backoffMs(failures, 1000, 60_000), signal);
    }
  }
}

async function findSources({ client, volumes: { trashKeeper } }: Services): Promise<void> {
  const watch = (location: VolumeClass['location'], secret: Reference | undefined): void =>
    trashKeeper.watch(location.source, { readAccess: () => accessWithSecret(client, location, secret) });
  // PVs come first, since a class may have a Secret for each namespace, which only they name.
  await listAll(client, collections.volumes, (pv) => {
    const volume = pv.metadata?.annotations?.[PROVISIONED_BY] === LOOPNAS && ifValid(() => readVolume(pv));
    if (volume) watch(volume.location, volume.secret);
  });
  const names = { pvName: 'pv', claim: { namespace: 'default', name: 'claim' } };
  for (const { location, controllerSecret } of await listClasses(client, names))
    watch(location, controllerSecret);
}
