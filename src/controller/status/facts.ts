// All that goes into the status. What is made of it does no I/O.
import { formatSource, pathIdentity } from '../../share/source.ts';
import type { Work } from '../../status/model.ts';
import type { Activity } from '../activities.ts';
import type { ClaimWithClass } from '../bindings.ts';
import type { KnownAgent, Mount } from './agents.ts';
import type { KnownMove, KnownPv } from './cluster.ts';
import type { StoredVolume } from './inventory.ts';
import type { ShareView } from './share-watch.ts';
import type { KnownSource } from './sources.ts';

export type ShareFacts = Omit<KnownSource, 'readAccess'> & ShareView;

export interface Facts {
  /** Where loopnas is installed. */
  namespace: string;
  isLeader: boolean;
  pvs: KnownPv[];
  claims: ClaimWithClass[];
  faultyClasses: { name: string; fault: string }[];
  shares: ShareFacts[];
  agents: KnownAgent[];
  podName: (uid: string) => string | undefined;
  activities: { running: Activity[]; failed: Activity[] };
  /** How long each scheduled run has been due. */
  delays: { task: 'snapshot' | 'backup'; claim: string; seconds: number }[];
  moves: KnownMove[];
  /** Those that a command has sent. */
  movers: Work[];
}

/** What the cluster, the nodes and the share each say of one volume. */
export interface VolumeFacts {
  pv: KnownPv;
  share: ShareFacts | undefined;
  stored: StoredVolume | undefined;
  mounts: Mount[];
}

/** The nodes ask a share all the time while they have it mounted, so theirs is the later word. */
export function withAgentsWord(share: ShareFacts, agents: KnownAgent[]): ShareFacts {
  const seen = agents.flatMap(({ report }) => report?.shares.filter(({ id }) => id === share.id) ?? []);
  if (seen.length === 0 || share.state === 'dead') return share;
  const up = seen.find(({ isUp }) => isUp);
  if (up)
    return {
      ...share,
      state: share.state === 'failing' ? share.state : 'up',
      space: up.space ?? share.space,
    };
  return { ...share, state: 'dead', message: `the server of ${nameOf(share)} does not answer the nodes` };
}

export function joinVolumes({ pvs, shares, agents }: Facts): VolumeFacts[] {
  const mountsByKey = new Map<string, Set<Mount>>();
  for (const { node, report } of agents)
    for (const mount of report?.volumes.map((one) => ({ ...one, node })) ?? [])
      // Behind a DFS link the node has another name for the place, and a staged volume has no pod yet.
      for (const key of [mount.id ?? '', ...mount.users.map(({ volumeName }) => volumeName)])
        mountsByKey.set(key, (mountsByKey.get(key) ?? new Set<Mount>()).add(mount));
  const sharesById = new Map(shares.map((share) => [share.id, share]));
  const inPlace = shares
    .flatMap(({ inventory }) => inventory?.volumes ?? [])
    .filter(({ state }) => state === 'live' || state === 'archived');
  const storedById = new Map(inPlace.map((stored) => [stored.id.toLowerCase(), stored]));
  return pvs.map((pv) => ({
    pv,
    share: sharesById.get(pathIdentity(pv.location.source)),
    stored: storedById.get(pv.id.toLowerCase()),
    mounts: [...new Set([pv.id, pv.name].flatMap((key) => [...(mountsByKey.get(key) ?? [])]))],
  }));
}

export function nameOf({ source }: Pick<KnownSource, 'source'>): string {
  return formatSource({ ...source, username: undefined });
}

/** What a command takes as its source. */
export function wordFor(share: ShareFacts): string {
  return share.classes[0] ?? formatSource(share.source);
}
