import type { Progress } from '../base/time.ts';
import type { KubeClient } from '../kube/client.ts';
import type { Events } from '../kube/events.ts';
import type { Store } from '../share/store.ts';
import type { Volumes } from '../volume/volumes.ts';

export interface Services {
  client: KubeClient;
  events: Events;
  volumes: Volumes;
  /** For repositories that are on a share. */
  store: Store;
}

/** What one attempt at a step works with. */
export interface Context extends Services {
  progress: Progress;
}
