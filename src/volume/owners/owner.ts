import { joinPath } from '../../share/path.ts';
import type { Source } from '../../share/source.ts';
import type { VolumeRecord } from '../format/record.ts';

/** A volume that has a folder of a share, as a PV or a record tells of it. */
export interface Owner {
  pvName: string;
  /** That of its claim, if it has or had one. */
  namespace: string | undefined;
  /** From the share's root, whatever the source. */
  path: string;
  volumeType: VolumeRecord['volumeType'];
  state: 'live' | 'awaitsArchive' | 'archived';
  /** The part of `path` that its class fixed, if its claim's name chose the rest. */
  fixedPath?: string;
  /** Whether loopnas made the folder. */
  ownsFolder?: boolean;
  /** Of a directory volume that has a record, from the share's root. */
  recordPath?: string;
}

/** A PV of the cluster, which may be on any share. */
export interface ClusterOwner extends Owner {
  source: Source;
}

export function ownerOf(record: VolumeRecord, path: string, state: Owner['state'] = 'live'): Owner {
  const { pvName, claim, volumeType, claimNamedDepth, ownsFolder } = record;
  const fixedPath = claimNamedDepth ? joinPath(...path.split('/').slice(0, -claimNamedDepth)) : undefined;
  return { pvName, namespace: claim?.namespace, path, volumeType, state, fixedPath, ownsFolder };
}

/** Whether a folder is the other or lies inside it. Servers ignore letter case. */
export function isWithin(inner: string, outer: string): boolean {
  return outer === '' || `${inner}/`.toLowerCase().startsWith(`${outer}/`.toLowerCase());
}

export function overlaps(a: string, b: string): boolean {
  return isWithin(a, b) || isWithin(b, a);
}

export function isSamePath(a: string, b: string): boolean {
  return isWithin(a, b) && isWithin(b, a);
}
