import type { KubernetesObject, V1PersistentVolume, V1PersistentVolumeClaim } from '@kubernetes/client-node';
import { collections, type Collection } from '../kube/collections.ts';
import { follow, type Follower } from '../kube/follow.ts';
import { Election } from '../kube/lease.ts';
import type { ClusterOwner } from '../volume/owners/owner.ts';
import { Owners } from '../volume/owners/owners.ts';
import { PathIndex } from '../volume/owners/path-index.ts';
import type { Healer } from './healing/healer.ts';
import { commitmentOf, exportControllerMetrics, type Commitment } from './metrics.ts';
import { followContents } from './snapshots/content-watch.ts';
import { Schedules } from './snapshots/schedules.ts';
import { claimTask, volumeTask, type Services } from './tasks.ts';
import { clusterOwnerOf } from './volume-owners.ts';
import { WorkQueue } from './work-queue.ts';

export interface ElectionSettings {
  namespace: string;
  identity: string;
}

const RESYNC_MS = 600_000;

/** Turns the cluster's claims and PVs into tasks. It keeps only the objects that need something, and where each PV is. */
export class Controller {
  readonly #commitments = new Map<string, Commitment>();
  readonly #volumes = new PathIndex<ClusterOwner>();
  readonly #queue = new WorkQueue();
  readonly #services: Services;
  readonly #healer: Healer | undefined;
  readonly #schedules: Schedules;
  readonly #listed = new Set<string>();
  #isLeader = false;

  constructor(services: Omit<Services, 'owners'>, healer?: Healer) {
    this.#healer = healer;
    // The watch brings changes in order, so a PV's release is never seen before an older PV.
    const owners = new Owners(services.pool, (path) => Promise.resolve(this.#volumes.overlapping(path)));
    this.#services = { ...services, owners };
    this.#schedules = new Schedules(this.#services);
    exportControllerMetrics(this.#queue, services.pool, this.#commitments);
  }

  isReady(): boolean {
    return this.#listed.size === 2;
  }

  /** Works until `signal`. With no election it leads at once. */
  async run(election: ElectionSettings | undefined, signal: AbortSignal): Promise<void> {
    const { client } = this.#services;
    const resync = setInterval(() => this.#queue.resync(), RESYNC_MS);
    const onLeadership = (isLeader: boolean): void => {
      this.#isLeader = isLeader;
      this.#healer?.setPaused(!isLeader);
      this.#schedules.setPaused(!isLeader);
      this.#pauseOrResume();
    };
    await Promise.all([
      this.#follow(collections.claims, this.#onClaim.bind(this), signal, this.#schedules.claims),
      this.#follow(collections.volumes, this.#onVolume.bind(this), signal),
      followContents(this.#services, this.#queue, signal),
      this.#schedules.run(signal),
      this.#healer?.run(signal),
      election
        ? new Election(client, { ...election, name: 'loopnas-controller' }).run(onLeadership, signal)
        : onLeadership(true),
    ]);
    clearInterval(resync);
    await this.#queue.stop();
  }

  /** Nothing may be deleted before all PVs are known. */
  #pauseOrResume(): void {
    this.#queue.setPaused(!(this.#isLeader && this.isReady()));
  }

  /** Calls `onChange` for each change in a collection, with no object for one that is gone. */
  #follow<T extends KubernetesObject>(
    collection: Collection<T>,
    onChange: (id: string, object: T | undefined) => void,
    signal: AbortSignal,
    also?: Follower<T>,
  ): Promise<void> {
    const { path } = collection;
    const follower = {
      seen: (object: T): void => {
        also?.seen(object);
        onChange(`${path}/${object.metadata?.uid}`, object);
      },
      listing: (): void => {
        this.#listed.delete(path);
        this.#pauseOrResume();
      },
      gone: (uid: string): void => {
        also?.gone(uid);
        onChange(`${path}/${uid}`, undefined);
      },
      listed: (uids: Set<string>): void => {
        const ids = [...this.#queue.ids(), ...this.#commitments.keys(), ...this.#volumes.ids()].filter((id) =>
          id.startsWith(`${path}/`),
        );
        for (const id of ids) if (!uids.has(id.slice(path.length + 1))) onChange(id, undefined);
        also?.listed(uids);
        this.#listed.add(path);
        this.#pauseOrResume();
      },
    };
    return follow(this.#services.client, collection, follower, signal);
  }

  #onClaim(id: string, claim: V1PersistentVolumeClaim | undefined): void {
    this.#queue.set(id, claim && claimTask(this.#services, claim));
  }

  #onVolume(id: string, pv: V1PersistentVolume | undefined): void {
    this.#volumes.set(id, pv && clusterOwnerOf(pv));
    this.#queue.set(id, pv && volumeTask(this.#services, pv));
    const commitment = pv && commitmentOf(pv);
    if (commitment) this.#commitments.set(id, commitment);
    else this.#commitments.delete(id);
  }
}
