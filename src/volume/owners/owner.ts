import type { Reference } from '../../base/reference.ts';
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
  /** Of a Released PV: the claim that has been deleted. */
  releasedBy?: Reference;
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
