import type { Progress } from '../base/time.ts';
import type { KubeClient } from '../kube/client.ts';
import type { Events } from '../kube/events.ts';
import type { SharePool } from '../share/pool.ts';
import type { Requester } from '../volume/fencing/lock.ts';
import type { Owners } from '../volume/owners/owners.ts';

/** What every step of the controller works with. */
export interface Context {
  client: KubeClient;
  events: Events;
  pool: SharePool;
  owners: Owners;
  requester: Requester;
  progress: Progress;
}
