import type { KubernetesObject } from '@kubernetes/client-node';
import { Problem } from '../base/errors.ts';
import { ownNamespace } from '../base/names.ts';
import { collections, type Collection } from '../kube/collections.ts';
import { allOf, follow, mirror, type Follower } from '../kube/follow.ts';
import { Election } from '../kube/lease.ts';
import type { SharePool } from '../share/pool.ts';
import type { Requester } from '../volume/fencing/lock.ts';
import type { ClusterOwner } from '../volume/owners/owner.ts';
import { Volumes } from '../volume/volumes.ts';
import { BackupSchedules } from './backups/schedules.ts';
import { Bindings } from './bindings.ts';
import { listOffers, reportErasures } from './cluster-view.ts';
import type { Services } from './context.ts';
import { FullVolumes } from './full-volumes.ts';
import type { Healer } from './healing/healer.ts';
import { KeptSecrets } from './kept-secrets/keeper.ts';
import { commitmentOf, exportControllerMetrics, type Commitment } from './metrics.ts';
import { Reaper } from './movers/reaper.ts';
import { moveTask } from './moves/task.ts';
import { followContents } from './snapshots/content-watch.ts';
import { SnapshotSchedules } from './snapshots/schedules.ts';
import { Agents } from './status/agents.ts';
import { StatusBoard, type BoardParts } from './status/board.ts';
import { ClusterFacts } from './status/cluster.ts';
import type { Knock } from './status/share-watch.ts';
import { claimTask, volumeTask } from './tasks.ts';
import { labelOf } from './timetable.ts';
import { watchKnownTrash } from './trash-sources.ts';
import { clusterOwnerOf } from './volume-owners.ts';
import { WorkQueue } from './work-queue.ts';

export interface ElectionSettings {
  namespace: string;
  identity: string;
}

type Parts = Omit<Services, 'volumes'> & {
  requester: Requester;
  /** The standard CSI sidecars serve claims, PVs and snapshot contents. Healing and schedules stay ours. */
  hasSidecars?: boolean;
  /** Where the agents run. */
  namespace?: string;
};

const RESYNC_MS = 600_000;

/** Turns the cluster's claims and PVs into tasks. It keeps only the objects that need something, and where each PV is. */
export class Controller {
  readonly #commitments = new Map<string, Commitment>();
  readonly #owners = new Map<string, ClusterOwner>();
  readonly #queue = new WorkQueue();
  readonly #services: Services;
  readonly #healer: Healer | undefined;
  readonly #bindings: Bindings;
  readonly #snapshots: SnapshotSchedules;
  readonly #backups: BackupSchedules;
  readonly #reaper = new Reaper();
  readonly #secrets: KeptSecrets;
  readonly #cluster = new ClusterFacts();
  readonly #agents: Agents;
  readonly #fullVolumes: FullVolumes;
  readonly #namespace: string;
  readonly #hasSidecars: boolean;
  readonly #listed = new Set<string>();
  #isLeader = false;
  #hasListed = false;

  constructor(
    { client, events, store, requester, hasSidecars = false, namespace = ownNamespace() }: Parts,
    healer?: Healer,
  ) {
    this.#namespace = namespace;
    this.#hasSidecars = hasSidecars;
    this.#healer = healer;
    const cluster = {
      // The watch brings changes in order, so a PV's release is never seen before an older PV.
      listOwners: () => Promise.resolve([...this.#owners.values()]),
      listOffers: () => listOffers(client),
    };
    const volumes = new Volumes({ store, requester, cluster, onErased: reportErasures(events) });
    this.#services = { client, events, volumes, store };
    this.#bindings = new Bindings(this.#services, (id, task) => this.#queue.set(id, task));
    this.#snapshots = new SnapshotSchedules(this.#services, this.#bindings);
    this.#backups = new BackupSchedules(this.#services, this.#bindings);
    this.#secrets = new KeptSecrets(this.#services, (id, task) => this.#queue.set(id, task));
    this.#agents = new Agents(client);
    this.#fullVolumes = new FullVolumes(this.#services, this.#bindings, (pvName) =>
      this.#agents.fillOf(pvName),
    );
  }

  newBoard(knock: Knock): StatusBoard {
    const schedules = [
      ['snapshot', this.#snapshots],
      ['backup', this.#backups],
    ] as const;
    const readOwn: BoardParts['readOwn'] = () => {
      if (!this.#hasListed)
        throw new Problem('busy', 'the controller is still reading the cluster: try again in a moment');
      const delays = schedules.flatMap(([task, { timetable }]) =>
        timetable
          .runs()
          .map(({ run, delaySeconds }) => ({ task, claim: labelOf(run.claim), seconds: delaySeconds })),
      );
      return { namespace: this.#namespace, isLeader: this.#isLeader, claims: this.#bindings.all(), delays };
    };
    return new StatusBoard({
      ...this.#services,
      cluster: this.#cluster,
      agents: this.#agents,
      knock,
      readOwn,
    });
  }

  exportMetrics(pool: SharePool): void {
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
    // A later listing finds all that is known still in place, and must not end a copy that is under way.
    const isPaused = (): boolean => !(this.#isLeader && this.#hasListed);
    for (const { timetable } of [this.#snapshots, this.#backups, this.#fullVolumes])
      timetable.start(isPaused, signal);
    const onLeadership = (isLeader: boolean): void => {
      this.#isLeader = isLeader;
      this.#healer?.setPaused(!isLeader);
      this.#pauseOrResume();
    };
    await Promise.all([
      this.#follow(
        collections.claims,
        signal,
        this.#bindings.claims,
        this.#queue.follower((claim) => (this.#hasSidecars ? undefined : claimTask(this.#services, claim))),
      ),
      this.#follow(
        collections.volumes,
        signal,
        mirror(this.#owners, clusterOwnerOf),
        mirror(this.#commitments, commitmentOf),
        this.#bindings.volumes,
        this.#secrets.volumes,
        this.#backups.volumes,
        this.#cluster.followers.volumes,
        this.#queue.follower((pv) => (this.#hasSidecars ? undefined : volumeTask(this.#services, pv))),
      ),
      this.#follow(collections.classes, signal, this.#bindings.classes, this.#cluster.followers.classes),
      !this.#hasSidecars && followContents(this.#services, this.#queue, this.#secrets.contents, signal),
      this.#secrets.run(
        allOf(
          this.#reaper.secrets,
          this.#cluster.followers.secrets,
          this.#queue.follower((secret) => moveTask(this.#services, secret)),
        ),
        signal,
      ),
      this.#reaper.run(client, () => this.#isLeader, signal),
      watchKnownTrash(this.#services, signal),
      this.#healer?.run(signal),
      this.#agents.run(this.#namespace, signal),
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
  }

  /** Follows a collection, and holds all work back while it is being listed. */
  #follow<T extends KubernetesObject>(
    collection: Collection<T>,
    signal: AbortSignal,
    ...followers: Follower<T>[]
  ): Promise<void> {
    const mark = (change: 'add' | 'delete') => (): void => {
      this.#listed[change](collection.path);
      this.#pauseOrResume();
    };
    const gate = { listing: mark('delete'), listed: mark('add') };
    return follow(this.#services.client, collection, allOf(...followers, gate), signal);
  }
}
