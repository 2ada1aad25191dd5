import { hasCode, Problem } from '../../base/errors.ts';
import { measure } from '../../base/metrics.ts';
import { splitPath } from '../../share/path.ts';
import type { Share } from '../../share/share.ts';
import { FORMAT_VERSION, headerBytesOf, requireVolume, type VolumeRecord } from '../format/record.ts';
import { withCapture, type CaptureJob } from './capture.ts';
import {
  findSnapshotOf,
  folderOf,
  isSnapshotOf,
  listSnapshotSets,
  readSnapshot,
  removeSnapshot,
  settleSnapshot,
  snapshotSetOf,
  writeSnapshotRecord,
  type Snapshot,
  type SnapshotPlace,
  type SnapshotRecord,
} from './store.ts';

export interface SnapshotJob extends Omit<CaptureJob, 'isScheduled' | 'onInstant'> {
  /** Nothing is copied whose record has another name. */
  pvName: string;
  name: string;
  origin: 'manual' | 'schedule' | 'api';
  /** No other volume's snapshot may have the name either, as CSI asks. */
  isNameUnique?: boolean;
  /** See `CaptureJob`. */
  onInstant?: (planned: Pick<SnapshotRecord, 'createdAt' | 'sizeBytes'>) => Promise<void>;
}

export function directoryRefusal(volume: string): Problem {
  return new Problem(
    'invalid',
    `${volume} is a directory volume, and only image volumes have snapshots: use the NAS's own for it`,
  );
}

/** Makes the snapshot, or finds the one that an earlier attempt made. Undefined if the volume has `unlessRevision`. */
export async function createSnapshot(job: SnapshotJob): Promise<Snapshot | undefined> {
  const snapshot = await makeOrFind(job);
  if (snapshot) await settleSnapshot(job.mounted.share, snapshot);
  return snapshot;
}

async function makeOrFind(job: SnapshotJob): Promise<Snapshot | undefined> {
  const { mounted, folder, pvName, name, origin } = job;
  const { share } = mounted;
  const volume = await requireVolume(share, folder, pvName);
  const place = { ...snapshotSetOf(folder, volume), name };
  const earlier =
    (await findEarlier(share, place, volume)) ?? (await findSnapshotOf(share, folder, volume, name));
  if (earlier) return earlier;
  for (const set of job.isNameUnique ? await listSnapshotSets(share, place.parent) : [])
    if (await readSnapshot(share, { ...set, name })) throw taken(share, { ...set, name });

  const createdAt = new Date().toISOString();
  const tell = job.onInstant;
  const onInstant = tell && (() => tell({ createdAt, sizeBytes: volume.sizeBytes }));
  return measure('snapshot', () =>
    withCapture({ ...job, onInstant, isScheduled: origin === 'schedule' }, async (work, result) => {
      if (result.state === 'unchanged') return undefined;
      const { revision } = result;
      const sizeBytes = result.sizeBytes - headerBytesOf(volume);
      // The folder may have changed hands before the copy began.
      await requireVolume(share, folder, pvName);
      const record = {
        formatVersion: FORMAT_VERSION,
        createdAt,
        origin,
        sizeBytes,
        revision,
        volume: { ...volume, deletedAt: undefined },
      } as const;
      await writeSnapshotRecord(share, work.path, record);
      job.progress.signal.throwIfAborted();
      await share.makeFolders(splitPath(folderOf(place)).parent);
      try {
        await share.rename(work.path, folderOf(place));
        return { ...place, record, isWhole: true };
      } catch (error) {
        if (!hasCode(error, 'EEXIST')) throw error;
        return (await findEarlier(share, place, volume)) ?? Promise.reject(taken(share, place));
      }
    }),
  );
}

/** Clears away what an interrupted removal left under that name. */
async function findEarlier(
  share: Share,
  place: SnapshotPlace,
  volume: VolumeRecord,
): Promise<Snapshot | undefined> {
  const found = await readSnapshot(share, place);
  if (found?.isWhole && !isSnapshotOf(found, volume)) throw taken(share, place);
  if (found?.isWhole) return found;
  await (found ? removeSnapshot(share, place) : share.removeEmptyFolder(folderOf(place)));
  return undefined;
}

function taken(share: Share, place: SnapshotPlace): Problem {
  return new Problem(
    'exists',
    `${share.describe(folderOf(place))} exists, and is no snapshot of this volume: choose another name`,
  );
}
