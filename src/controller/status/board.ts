import type { CoreV1Event } from '@kubernetes/client-node';
import { messageOf, Problem } from '../../base/errors.ts';
import { formatReference } from '../../base/reference.ts';
import { briefly, unattended } from '../../base/time.ts';
import { shortId, type Backup } from '../../backup/tags.ts';
import { collections } from '../../kube/collections.ts';
import { listAll } from '../../kube/follow.ts';
import { pathIdentity } from '../../share/source.ts';
import type { Moment, Status, VolumeDetail, Work } from '../../status/model.ts';
import { listActivities } from '../activities.ts';
import { backupsIn, repositoryOf } from '../backups/repositories.ts';
import type { ClaimWithClass } from '../bindings.ts';
import { parseRules } from '../classes.ts';
import type { Services } from '../context.ts';
import { awaited, noteOn, readActivity } from '../movers/errand.ts';
import type { Agents } from './agents.ts';
import { buildStatus } from './build.ts';
import { claimNameOf, type ClusterFacts, type KnownPv } from './cluster.ts';
import type { Facts, ShareFacts } from './facts.ts';
import { ShareWatch, type Knock } from './share-watch.ts';
import { listSources } from './sources.ts';

export interface BoardParts extends Pick<Services, 'client' | 'store'> {
  cluster: ClusterFacts;
  agents: Pick<Agents, 'ask' | 'all' | 'learnPodNames' | 'podName' | 'trafficOf'>;
  knock: Knock;
  /** What only the controller knows. It throws while that has not listed the cluster. */
  readOwn: () => Pick<Facts, 'namespace' | 'isLeader' | 'claims' | 'delays'>;
}

const ASK_MS = 1000;

/** Gathers the facts for whoever looks. Nothing that fails to answer holds it up for long. */
export class StatusBoard {
  readonly #parts: BoardParts;
  readonly #watches = new Map<string, ShareWatch>();
  /** By the names of the PVs that have been looked at. */
  readonly #backups = new Map<string, { revision: string; listing: Promise<Moment[]> }>();

  constructor(parts: BoardParts) {
    this.#parts = parts;
  }

  /** `isArrival` is for a command or a page that has just been opened. One that only stays open asks no share. */
  async status(isArrival: boolean): Promise<Status> {
    const { cluster, agents, readOwn } = this.#parts;
    readOwn();
    const [shares, movers] = await Promise.all([
      this.#lookAtShares(isArrival),
      this.#listMovers(),
      briefly(ASK_MS, isArrival ? agents.ask() : Promise.resolve()).then(() =>
        briefly(ASK_MS, agents.learnPodNames()),
      ),
    ]);
    return buildStatus({
      ...readOwn(),
      ...{ shares, movers, pvs: [...cluster.pvs.values()], moves: [...cluster.moves.values()] },
      faultyClasses: [...cluster.classes.values()].flatMap((storageClass) => {
        try {
          return (parseRules(storageClass), []);
        } catch (error) {
          return { name: storageClass.metadata?.name ?? '', fault: messageOf(error) };
        }
      }),
      agents: agents.all(),
      podName: (uid) => agents.podName(uid),
      activities: listActivities(),
    });
  }

  async detail(pvName: string): Promise<VolumeDetail> {
    const { client, agents } = this.#parts;
    const pv = this.#require(pvName);
    const events: CoreV1Event[] = [];
    if (pv.claim)
      await listAll(client, collections.eventsOf(pv.claim.namespace, pv.claim.uid), (one) =>
        events.push(one),
      );
    const stored = this.#watches
      .get(pathIdentity(pv.location.source))
      ?.inventory()
      ?.volumes.find(({ id, state }) => id === pv.id && state === 'live');
    return {
      traffic: agents.trafficOf(pv.id),
      events: events.map(describeEvent).sort((a, b) => b.time.localeCompare(a.time)),
      snapshots: stored?.snapshots ?? [],
    };
  }

  /** Null if its class makes none. The repository is read on arrival, and again after each new backup. */
  async backups(pvName: string, isArrival: boolean): Promise<Moment[] | null> {
    const { client, store, readOwn } = this.#parts;
    const pv = this.#require(pvName);
    const isIts = ({ claim }: ClaimWithClass): boolean => claim.pvName === pvName;
    const template = readOwn().claims.find(isIts)?.ofClass?.backup?.secret;
    if (!template) return null;
    const revision = `${template} ${pv.lastBackupAt}`;
    let known = this.#backups.get(pv.name);
    if (isArrival || known?.revision !== revision) {
      const listing = repositoryOf(client, template, { pvName, claim: pv.claim })
        .then((repository) => backupsIn({ client, store, progress: unattended }, repository))
        .then((all = []) =>
          all.filter(({ claim }) => formatReference(claim) === claimNameOf(pv)).map(describeBackup),
        );
      this.#backups.set(pv.name, (known = { revision, listing }));
    }
    return known.listing;
  }

  #require(pvName: string): KnownPv {
    const pv = this.#parts.cluster.pvCalled(pvName);
    if (pv) return pv;
    throw new Problem('missing', 'there is no such volume');
  }

  #lookAtShares(isArrival: boolean): Promise<ShareFacts[]> {
    const { client, store, knock, cluster } = this.#parts;
    const sources = listSources(client, cluster);
    for (const id of this.#watches.keys())
      if (!sources.some((one) => one.id === id)) this.#watches.delete(id);
    for (const pvName of this.#backups.keys()) if (!cluster.pvCalled(pvName)) this.#backups.delete(pvName);
    return Promise.all(
      sources.map(async (known) => {
        const watch = this.#watches.get(known.id) ?? new ShareWatch(store, knock);
        this.#watches.set(known.id, watch);
        return { ...known, ...(await watch.look(known, isArrival)) };
      }),
    );
  }

  /** Those that this process waits for are among its own activities. */
  #listMovers(): Promise<Work[]> {
    const { client, cluster } = this.#parts;
    const orders = [...cluster.orders.values()].filter(({ metadata }) => !awaited.has(metadata?.name ?? ''));
    return Promise.all(
      orders.map(async (order) => {
        const { task = 'mover', claim } = noteOn(order) ?? {};
        const work = {
          subject: claim ? formatReference(claim) : 'a repository',
          task,
          progress: 'a mover has it',
        };
        await briefly(
          ASK_MS,
          readActivity(client, order).then((text) => (work.progress = text ?? work.progress)),
        );
        return work;
      }),
    );
  }
}

function describeEvent({
  lastTimestamp,
  eventTime,
  metadata,
  ...event
}: CoreV1Event): VolumeDetail['events'][number] {
  const { type = 'Normal', reason = '', message = '', count = 1 } = event;
  const time = new Date(lastTimestamp ?? eventTime ?? metadata.creationTimestamp ?? 0).toISOString();
  return { time, type, reason, message, count };
}

function describeBackup(backup: Backup): Moment {
  return {
    name: shortId(backup),
    time: backup.time,
    origin: backup.origin,
    bytes: backup.addedBytes ?? null,
  };
}
