import type { KubernetesObject } from '@kubernetes/client-node';
import { follow, mirror } from '../../kube/follow.ts';
import { paths } from '../../kube/paths.ts';
import type { Services } from '../tasks.ts';
import type { Task, WorkQueue } from '../work-queue.ts';
import type { VolumeSnapshotContent } from './api.ts';
import { contentTask } from './contents.ts';

/** Files the tasks of VolumeSnapshotContents for as long as the cluster has their CRD, which may come or go at any time. */
export async function followContents(
  services: Services,
  queue: WorkQueue,
  signal: AbortSignal,
): Promise<void> {
  const { client } = services;
  const tasks = new Map<string, Task>();
  const contents = mirror(
    tasks,
    (content: VolumeSnapshotContent) => contentTask(services, content),
    (uid) => queue.set(`${paths.contents}/${uid}`, tasks.get(uid)),
  );
  const definitions = new Map<string, true>();
  let watch: AbortController | undefined;
  const startOrStop = (): void => {
    if (definitions.size > 0 && !watch) {
      watch = new AbortController();
      void follow(client, paths.contents, contents, watch.signal);
    } else if (definitions.size === 0 && watch) {
      watch.abort();
      watch = undefined;
      contents.listed(new Set());
    }
  };
  const follower = mirror<KubernetesObject, true>(definitions, () => true, startOrStop);
  await follow(client, paths.contentsDefinition, follower, signal);
  watch?.abort();
}
