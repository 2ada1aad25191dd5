// Pods that a controller makes again, which count the writes that were acknowledged to them.
import { waitFor } from '../lab/index.ts';
import { create, list, remove } from './api.ts';
import { inPod, logOf, podSpec } from './pods.ts';
import { unique } from './storage.ts';

// It outlives errors, as a pod on a stopped volume does. Each line takes a new block.
const WRITE = `me=$(cat /proc/sys/kernel/random/uuid); n=0
  while sleep 2; do n=$((n + 1)); printf '%s %s %4000s\\n' $me $n >> /data/log && sync /data/log && echo $me $n || true; done &`;

/** Starts a Deployment or a StatefulSet whose pods write to `data`, and run on `node` while they can. */
export async function startWriters(kind, node, data, { replicas = 1 } = {}) {
  const name = unique('app');
  const preference = {
    matchExpressions: [{ key: 'kubernetes.io/hostname', operator: 'In', values: [node] }],
  };
  const affinity = {
    nodeAffinity: { preferredDuringSchedulingIgnoredDuringExecution: [{ weight: 100, preference }] },
  };
  const object = await create({
    kind,
    apiVersion: 'apps/v1',
    metadata: { name },
    spec: {
      replicas,
      ...(kind === 'StatefulSet' && { serviceName: name }),
      selector: { matchLabels: { name } },
      template: {
        metadata: { labels: { name } },
        spec: podSpec(undefined, { data }, { script: WRITE, affinity }),
      },
    },
  });
  const all = () => list('Pod', 'default', `labelSelector=name=${name}`);
  const pods = async () => (await all()).filter(({ metadata }) => !metadata.deletionTimestamp);
  return {
    pods,
    /** Waits until all its pods have had a write acknowledged, and none is among `earlier`. */
    writing: (earlier = []) =>
      waitFor(
        `new pods of ${name} to write`,
        async () => {
          const fresh = (await pods()).filter((pod) => !uidsOf(earlier).includes(uidsOf([pod])[0]));
          const acknowledged = await Promise.all(fresh.map(acknowledgedTo));
          return fresh.length === replicas && acknowledged.every(({ length }) => length > 0) && fresh;
        },
        { intervalMs: 2000 },
      ),
    async remove() {
      await remove(object, { propagationPolicy: 'Background' });
      await waitFor(`the pods of ${name} to go`, async () => (await all()).length === 0);
    },
  };
}

export const uidsOf = (pods) => pods.map(({ metadata }) => metadata.uid).sort();

export async function acknowledgedTo(pod) {
  return (await logOf(pod)).match(/^[\da-f-]{36} \d+$/gm) ?? [];
}

/** All writes that a pod finds in its volume. */
export async function foundBy(pod) {
  return (await inPod(pod, 'tr -s " \\0" < /data/log')).match(/[\da-f-]{36} \d+/g);
}

/** Prints how long `work` took. */
export async function timed(what, work) {
  const startedMs = performance.now();
  const result = await work;
  console.log(`${what} after ${Math.round((performance.now() - startedMs) / 1000)} s`);
  return result;
}
