import type { Unclaimed } from '../../status/model.ts';
import { kubectl, loopnas } from '../../status/words.ts';
import { claimNameOf } from './cluster.ts';
import { nameOf, wordFor, type ShareFacts, type VolumeFacts } from './facts.ts';
import type { StoredVolume } from './inventory.ts';

const APPLY = ' | kubectl apply -f -';

/** The data that no claim has. It may be there on purpose, so it is no problem. */
export function findUnclaimed(shares: ShareFacts[], volumes: VolumeFacts[]): Unclaimed[] {
  const withPv = volumes
    .filter(({ pv }) => pv.phase === 'Available' || (pv.phase === 'Released' && pv.isRetained))
    .map(describePv);
  const served = new Set(volumes.map(({ stored }) => stored));
  // A PV may spell the server another way, so its name counts too.
  const pvNames = new Set(volumes.map(({ pv }) => pv.pvName));
  const found = new Map<string, Unclaimed>();
  for (const share of shares)
    for (const stored of share.inventory?.volumes ?? []) {
      const isServed = served.has(stored) || (stored.state === 'live' && pvNames.has(stored.pvName));
      // After a change, a volume's PV may have gone with it.
      if (isServed || (stored.state === 'live' && !share.isCurrent)) continue;
      found.set(`${stored.id} ${stored.pvName} ${stored.state}`, describeStored(share, stored));
    }
  return [...withPv, ...found.values()];
}

function describePv({ pv, stored }: VolumeFacts): Unclaimed {
  const isReleased = pv.phase === 'Released';
  return {
    ...{
      pvName: pv.name,
      claim: claimNameOf(pv) || null,
      source: nameOf(pv.location),
      folder: pv.location.subDir,
    },
    state: isReleased ? 'released' : 'available',
    usedBytes: stored ? usedBytesOf(stored) : null,
    // A new claim of the old name then binds it.
    command: isReleased
      ? kubectl('patch', 'pv', pv.name, '-p', '{"spec":{"claimRef":{"uid":null}}}')
      : kubectl('describe', 'pv', pv.name),
  };
}

function describeStored(share: ShareFacts, stored: StoredVolume): Unclaimed {
  const { pvName, claim, path } = stored;
  const source = wordFor(share);
  const restore = (...flags: string[]): string =>
    loopnas('restore', source, ...flags, `--volume=${pvName}`) + APPLY;
  const ways = {
    live: { state: 'no PV', command: restore() },
    archived: { state: 'archived', command: restore('--archived') },
    trashed: { state: 'in the trash', command: loopnas('undelete', source, pvName) + APPLY },
    gone: { state: 'only snapshots', command: loopnas('snapshot', 'ls', source, pvName) },
  } as const;
  return {
    pvName,
    claim,
    source: nameOf(share),
    folder: path,
    usedBytes: usedBytesOf(stored),
    ...ways[stored.state],
  };
}

function usedBytesOf({ usedBytes, snapshots }: StoredVolume): number | null {
  return usedBytes === null ? null : snapshots.reduce((total, { bytes }) => total + (bytes ?? 0), usedBytes);
}
