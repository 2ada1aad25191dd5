import type { KubernetesObject, V1PersistentVolume, V1PersistentVolumeClaim } from '@kubernetes/client-node';
import { collections, type Collection } from '../kube/collections.ts';
import { follow, type Follower } from '../kube/follow.ts';
import { Election } from '../kube/lease.ts';
import type { SharePool } from '../share/pool.ts';
import type { Requester } from '../volume/fencing/lock.ts';
import type { ClusterOwner } from '../volume/owners/owner.ts';
import { PathIndex } from '../volume/owners/path-index.ts';
import { Volumes } from '../volume/volumes.ts';
import { Bindings } from './bindings.ts';
import { listOffers, reportErasures } from './cluster-view.ts';
import type { Services } from './context.ts';
import type { Healer } from './healing/healer.ts';
import { commitmentOf, exportControllerMetrics, type Commitment } from './metrics.ts';
import { followContents } from './snapshots/content-watch.ts';
import { Schedules } from './snapshots/schedules.ts';
import { claimTask, volumeTask } from './tasks.ts';
import { watchKnownTrash } from './trash-sources.ts';
import { clusterOwnerOf } from './volume-owners.ts';
import { WorkQueue } from './work-queue.ts';

export interface ElectionSettings {
  namespace: string;
  identity: string;
}

type Parts = Omit<Services, 'volumes'> & { pool: SharePool; requester: Requester };

const RESYNC_MS = 600_000;

/** Turns the cluster's claims and PVs into tasks. It keeps only the objects that need something, and where each PV is. */
export class Controller {
  readonly #commitments = new Map<string, Commitment>();
  readonly #volumes = new PathIndex<ClusterOwner>();
  readonly #queue = new WorkQueue();
  readonly #services: Services;
  readonly #healer: Healer | undefined;
  readonly #bindings: Bindings;
  readonly #schedules: Schedules;
  readonly #listed = new Set<string>();
  #isLeader = false;
  #hasListed = false;

  constructor({ client, events, pool, requester }: Parts, healer?: Healer) {
    this.#healer = healer;
    const cluster = {
      // The watch brings changes in order, so a PV's release is never seen before an older PV.
      listOwners: (path: string) => Promise.resolve(this.#volumes.overlapping(path)),
      listOffers: () => listOffers(client),
    };
    const volumes = new Volumes({ store: pool, requester, cluster, onErased: reportErasures(events) });
    this.#services = { client, events, volumes };
    this.#bindings = new Bindings(this.#services, (id, task) => this.#queue.set(id, task));
    this.#schedules = new Schedules(this.#services, this.#bindings);
    exportControllerMetrics(this.#queue, pool, this.#commitments);
  }

  isReady(): boolean {
    return this.#listed.size === 3;
  }

  /** Works until `signal`. With no election it leads at once. */
  async run(election: ElectionSettings | undefined, signal: AbortSignal): Promise<void> {
    const { client, volumes } = this.#services;
    const resync = setInterval(() => this.#queue.resync(), RESYNC_MS);
    volumes.trashKeeper.start(() => this.#isLeader && !signal.aborted);
    this.#schedules.start(signal);
    const onLeadership = (isLeader: boolean): void => {
      this.#isLeader = isLeader;
      this.#healer?.setPaused(!isLeader);
      this.#pauseOrResume();
    };
    await Promise.all([
      this.#follow(collections.claims, this.#onClaim.bind(this), signal, this.#bindings.claims),
      this.#follow(collections.volumes, this.#onVolume.bind(this), signal, this.#bindings.volumes),
      this.#follow(collections.classes, () => undefined, signal, this.#bindings.classes),
      followContents(this.#services, this.#queue, signal),
      watchKnownTrash(this.#services, signal),
      this.#healer?.run(signal),
      election
        ? new Election(client, { ...election, name: 'loopnas-controller' }).run(onLeadership, signal)
        : onLeadership(true),
    ]);
    clearInterval(resync);
    await this.#queue.stop();
  }

  /** Nothing may be deleted before all PVs are known, and nothing pruned before all classes are. */
  #pauseOrResume(): void {
    const isPaused = !(this.#isLeader && this.isReady());
    this.#hasListed ||= this.isReady();
    this.#queue.setPaused(isPaused);
    // A later listing finds all that is known still in place, and must not end a copy that is under way.
    this.#schedules.setPaused(!(this.#isLeader && this.#hasListed));
  }

  /** Calls `onChange` for each change in a collection, with no object for one that is gone. */
  #follow<T extends KubernetesObject>(
    collection: Collection<T>,
    onChange: (id: string, object: T | undefined) => void,
    signal: AbortSignal,
    also: Follower<T>,
  ): Promise<void> {
    const { path } = collection;
    const follower = {
      seen: (object: T): void => {
        also.seen(object);
        onChange(`${path}/${object.metadata?.uid}`, object);
      },
      listing: (): void => {
        this.#listed.delete(path);
        this.#pauseOrResume();
      },
      gone: (uid: string): void => {
        also.gone(uid);
        onChange(`${path}/${uid}`, undefined);
      },
      listed: (uids: Set<string>): void => {
        const ids = [...this.#queue.ids(), ...this.#commitments.keys(), ...this.#volumes.ids()].filter((id) =>
          id.startsWith(`${path}/`),
        );
        for (const id of ids) if (!uids.has(id.slice(path.length + 1))) onChange(id, undefined);
        also.listed(uids);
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
