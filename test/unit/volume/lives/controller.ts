// The real controller's steps, which the test runs one by one or side by side, and kills.
import { unattended } from '../../../../src/base/time.ts';
import { Bindings } from '../../../../src/controller/bindings.ts';
import { claimTask, volumeTask } from '../../../../src/controller/tasks.ts';
import { clusterOwnerOf } from '../../../../src/controller/volume-owners.ts';
import { newRequester } from '../../../../src/volume/fencing/lock.ts';
import { Volumes } from '../../../../src/volume/volumes.ts';
import { server } from './server.ts';

export function startController(cluster, onEvent) {
  const volumes = new Volumes({
    store: server.store,
    requester: newRequester('controller', { graceMs: 0 }),
    cluster: {
      listOwners: async () => cluster.all('PersistentVolume').flatMap((pv) => clusterOwnerOf(pv) ?? []),
      listOffers: async () => [],
    },
  });
  const record = async ({ metadata }, _, reason, message) => onEvent(metadata.name, reason, message);
  const services = { client: cluster, events: { record }, volumes };

  const bindingTasks = new Map();
  const bindings = new Bindings(services, (id, task) => bindingTasks.set(id, task));
  const watches = {
    StorageClass: bindings.classes,
    PersistentVolumeClaim: bindings.claims,
    PersistentVolume: bindings.volumes,
  };
  const catchUp = () => {
    for (const [kind, watch] of Object.entries(watches)) {
      for (const object of cluster.all(kind)) watch.seen(object);
      watch.listed(new Set(cluster.all(kind).map(({ metadata }) => metadata.uid)));
    }
    return bindings;
  };

  return {
    services,
    catchUp,
    /** What an object needs now, as a function that never fails. */
    workFor(object) {
      const taskOf = { PersistentVolumeClaim: claimTask, PersistentVolume: volumeTask }[object.kind];
      const isBound = object.kind === 'PersistentVolume' && object.status.phase === 'Bound';
      const task =
        taskOf?.(services, structuredClone(object)) ??
        (isBound ? (catchUp(), bindingTasks.get(`binding/${object.spec.claimRef.uid}`)) : undefined);
      return task && (() => task.run(unattended.signal).catch(() => undefined));
    },
  };
}
