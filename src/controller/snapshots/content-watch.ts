import type { KubernetesObject } from '@kubernetes/client-node';
import { collections } from '../../kube/collections.ts';
import { allOf, follow, type Follower, mirror } from '../../kube/follow.ts';
import type { VolumeSnapshotContent } from '../../kube/snapshot-objects.ts';
import type { Services } from '../context.ts';
import type { WorkQueue } from '../work-queue.ts';
import { contentTask } from './contents.ts';

/** Files the tasks of VolumeSnapshotContents for as long as the cluster has their CRD, which may come or go at any time. */
export async function followContents(
  services: Services,
  queue: WorkQueue,
  alsoTell: Follower<VolumeSnapshotContent>,
  signal: AbortSignal,
): Promise<void> {
  const { client } = services;
  const contents = allOf(
    alsoTell,
    queue.follower((content: VolumeSnapshotContent) => contentTask(services, content)),
  );
  const definitions = new Map<string, true>();
  let watch: AbortController | undefined;
  const startOrStop = (): void => {
    if (definitions.size > 0 && !watch) {
      watch = new AbortController();
      void follow(client, collections.contents, contents, watch.signal);
    } else if (definitions.size === 0 && watch) {
      watch.abort();
      watch = undefined;
      contents.listed(new Set());
    }
  };
  const follower = mirror<KubernetesObject, true>(definitions, () => true, startOrStop);
  await follow(client, collections.contentsDefinition, follower, signal);
  watch?.abort();
}
