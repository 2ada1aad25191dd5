import manifest from '../../../package.json' with { type: 'json' };
import { shortageOf } from '../../base/fill.ts';
import { formatReference } from '../../base/reference.ts';
import type { AgentState, Moment, ShareStatus, Status, VolumeStatus, Work } from '../../status/model.ts';
import type { Activity } from '../activities.ts';
import { hasEnded } from '../moves/record.ts';
import type { KnownAgent } from './agents.ts';
import { claimNameOf } from './cluster.ts';
import {
  joinVolumes,
  nameOf,
  withAgentsWord,
  type Facts,
  type ShareFacts,
  type VolumeFacts,
} from './facts.ts';
import type { StoredVolume } from './inventory.ts';
import { findProblems, subjectOf } from './problems.ts';
import { findUnclaimed } from './unclaimed.ts';

/** Most steps are over before anyone could read of them. */
const NOTICED_MS = 1000;

export function buildStatus(given: Facts): Status {
  const facts = { ...given, shares: given.shares.map((share) => withAgentsWord(share, given.agents)) };
  const all = joinVolumes(facts);
  const bound = all
    .filter(({ pv }) => pv.phase === 'Bound')
    .map((one) => ({ ...one, status: describeVolume(one, facts) }))
    .sort((a, b) => compare(a.status.claim, b.status.claim));
  const allocations = new Map(bound.map(({ stored, status }) => [stored, status.allocatedBytes]));
  return {
    time: new Date().toISOString(),
    version: manifest.version,
    isLeader: facts.isLeader,
    problems: findProblems(facts, bound),
    shares: facts.shares
      .map((share) => describeShare(share, allocations))
      .sort((a, b) => compare(a.source, b.source)),
    volumes: bound.map(({ status }) => status),
    work: listWork(facts, bound),
    agents: facts.agents.map(describeAgent).sort((a, b) => compare(a.node, b.node)),
    unclaimed: findUnclaimed(facts.shares, all),
  };
}

function describeAgent({ node, pod, report, fault }: KnownAgent): AgentState {
  const state = report ? 'ready' : fault ? 'unheard' : 'starting';
  return { node, pod, state, version: report?.version ?? null, volumes: report?.volumes.length ?? 0 };
}

function describeShare(
  share: ShareFacts,
  allocations: Map<StoredVolume | undefined, number | null>,
): ShareStatus {
  const { classes, state, space, inventory } = share;
  const volumes = inventory?.volumes ?? [];
  const bytesIn = (isTrash: boolean): number =>
    sum(
      volumes.map((one) =>
        (one.state === 'trashed') === isTrash ? (allocations.get(one) ?? one.usedBytes) : 0,
      ),
    );
  return {
    ...{ source: nameOf(share), classes: classes.toSorted(), state },
    ...{ totalBytes: space?.totalBytes ?? null, freeBytes: space?.freeBytes ?? null },
    contents: inventory
      ? {
          readAt: new Date(inventory.readAtMs).toISOString(),
          volumeBytes: bytesIn(false),
          snapshotBytes: sum(volumes.map(({ snapshots }) => totalsOf(snapshots).usedBytes)),
          trashBytes: bytesIn(true),
        }
      : null,
  };
}

function describeVolume(volume: VolumeFacts, { podName, agents }: Facts): VolumeStatus {
  const { pv, stored, mounts } = volume;
  const working = mounts.find(({ state }) => state !== 'fenced');
  const podUids = mounts.flatMap(({ users }) => users.map(({ podUid }) => podUid));
  return {
    ...{ pvName: pv.name, claim: claimNameOf(pv), storageClass: pv.className },
    ...{ source: nameOf(pv.location), folder: pv.location.subDir },
    ...{ type: pv.type, encrypted: Boolean(pv.location.encrypted), sizeBytes: pv.sizeBytes },
    allocatedBytes: working?.allocatedBytes ?? stored?.usedBytes ?? null,
    pods: [...new Set(podUids.flatMap((uid) => podName(uid) ?? []))].sort(),
    nodes: [...new Set(mounts.map(({ node }) => node))].sort(),
    fill: working?.fill ?? null,
    health: healthOf(
      volume,
      agents.every(({ report }) => report),
    ),
    snapshots: stored && pv.type !== 'directory' ? totalsOf(stored.snapshots) : null,
    newestBackupAt: pv.lastBackupAt ?? null,
  };
}

function healthOf(volume: VolumeFacts, areAllHeard: boolean): VolumeStatus['health'] {
  const { mounts, share } = volume;
  if (mounts.some(({ state }) => state === 'fenced' || state === 'failed')) return 'stopped';
  if (share?.state === 'dead' || mounts.some(({ state }) => state === 'away')) return 'waiting';
  if (mounts.some(({ fill }) => shortageOf(fill))) return 'nearly full';
  if (mounts.length > 0) return 'healthy';
  if (isMissing(volume)) return 'missing';
  return areAllHeard && share?.state === 'up' ? 'idle' : 'unknown';
}

/** Only a whole reading that is newer than the PV can say so. A volume made by hand need have no record. */
function isMissing({ pv, share, stored }: VolumeFacts): boolean {
  const { inventory, isCurrent, state } = share ?? {};
  const isSure = state === 'up' && isCurrent && inventory?.isWhole && inventory.readAtMs > pv.changedAtMs;
  return Boolean(isSure && !stored && pv.isProvisioned && pv.type !== 'directory');
}

function listWork({ activities, moves, movers }: Facts, volumes: VolumeFacts[]): Work[] {
  const isShown = ({ task, sinceMs }: Activity): boolean =>
    task !== 'move' && Date.now() - sinceMs >= NOTICED_MS;
  const own = [
    ...activities.running
      .filter(isShown)
      .map((activity) => ({ subject: subjectOf(activity), task: activity.task, progress: activity.message })),
    ...moves
      .filter((move) => !hasEnded(move))
      .map(({ claim, message }) => ({ subject: formatReference(claim), task: 'move', progress: message })),
    ...movers,
  ];
  const copies = volumes.flatMap(({ pv, mounts }) =>
    mounts.flatMap(({ copying }) =>
      copying ? { subject: claimNameOf(pv), task: 'snapshot', progress: copying } : [],
    ),
  );
  const isKnown = ({ subject }: Work): boolean =>
    own.some((one) => one.subject === subject && one.task === 'snapshot');
  return [...own, ...copies.filter((copy) => !isKnown(copy))];
}

function totalsOf(snapshots: Moment[]): NonNullable<VolumeStatus['snapshots']> {
  const usedBytes = sum(snapshots.map(({ bytes }) => bytes));
  return { count: snapshots.length, usedBytes, newestAt: snapshots.at(-1)?.time ?? null };
}

function sum(numbers: (number | null)[]): number {
  return numbers.reduce<number>((total, value) => total + (value ?? 0), 0);
}

function compare(a: string, b: string): number {
  return Number(a > b) - Number(a < b);
}
