// The snapshot calls of the Controller service. There is no ListSnapshots: nothing says on which shares to look.
import * as z from 'zod';
import { Problem } from '../base/errors.ts';
import { unattended } from '../base/time.ts';
import { storageAccess } from '../share/access.ts';
import type { SecretValues } from '../share/credentials.ts';
import type { SharePool } from '../share/pool.ts';
import type { Content } from '../volume/content/content.ts';
import type { Requester } from '../volume/fencing/lock.ts';
import type { VolumeRecord } from '../volume/format/record.ts';
import { createSnapshot, directoryRefusal } from '../volume/snapshots/create.ts';
import {
  deleteSnapshot,
  listSnapshotSets,
  readSnapshot,
  requireSnapshot,
  snapshotSetOf,
} from '../volume/snapshots/store.ts';
import * as field from './fields.ts';
import { InFlight, method, type Service } from './rpc.ts';
import { formatSnapshotId, parseSnapshotId, requireSnapshotId } from './snapshot-id.ts';
import { folderSafeName, type NamedVolume } from './volume-id.ts';

const createRequest = z.object({
  name: field.name,
  sourceVolumeId: field.identifier,
  secrets: field.secrets,
  parameters: field.stringMap.refine(
    (map) => Object.keys(map).every((key) => key.startsWith('csi.storage.k8s.io/')),
    'are not supported',
  ),
});
const deleteRequest = z.object({ snapshotId: field.snapshotId, secrets: field.secrets });

type Login = { secrets: SecretValues | undefined };

interface Services {
  pool: SharePool;
  requester: Requester;
  requireVolume: (request: { volumeId: string } & Login) => Promise<NamedVolume & Login>;
}

export function snapshotMethods(services: Services): Service['methods'] {
  const inFlight = new InFlight();
  return {
    CreateSnapshot: method(createRequest, (request) =>
      inFlight.run(folderSafeName(request.name), () => create(services, request)),
    ),
    DeleteSnapshot: method(deleteRequest, async ({ snapshotId, secrets }) => {
      const named = parseSnapshotId(snapshotId);
      if (!named) return;
      const access = storageAccess(named.source, secrets, named.options);
      await inFlight.run(named.place.name, () =>
        services.pool.use(access, ({ share }) => deleteSnapshot(share, named.place)),
      );
    }),
  };
}

/** The content of a volume that is to start as a snapshot, and how to learn what that was of. */
export function snapshotSource(
  pool: SharePool,
  { snapshotId, secrets }: { snapshotId: string } & Login,
): { content: Content; describe: () => Promise<VolumeRecord> } {
  const { source, options, place } = requireSnapshotId(snapshotId);
  const access = storageAccess(source, secrets, options);
  return {
    // The provisioner sidecar is the one that refuses a change of mode.
    content: { from: 'snapshot', place, access, allowsModeChange: true },
    async describe() {
      const { record } = await pool.use(access, ({ share }) => requireSnapshot(share, place));
      return { ...record.volume, sizeBytes: record.sizeBytes };
    },
  };
}

async function create(
  { pool, requester, requireVolume }: Services,
  request: z.infer<typeof createRequest>,
): Promise<object> {
  const { sourceVolumeId } = request;
  const { pvName, location, secrets } = await requireVolume({ ...request, volumeId: sourceVolumeId });
  if (location.volumeType === 'directory') throw directoryRefusal(pvName);
  const place = { ...snapshotSetOf(location.subDir, { pvName }), name: folderSafeName(request.name) };
  const job = { folder: location.subDir, pvName, name: place.name, requester, progress: unattended };
  const { record } = await pool.use(
    storageAccess(location.source, secrets, location.options),
    async (mounted) => {
      for (const set of await listSnapshotSets(mounted.share, place.parent)) {
        if (set.pvName !== pvName && (await readSnapshot(mounted.share, { ...set, name: place.name })))
          throw new Problem(
            'exists',
            `the snapshot ${place.name} exists, and is of another volume: choose another name`,
          );
      }
      await createSnapshot({ ...job, mounted, origin: 'api' });
      return requireSnapshot(mounted.share, place);
    },
  );
  const createdMs = Date.parse(record.createdAt);
  const creationTime = { seconds: Math.floor(createdMs / 1000), nanos: (createdMs % 1000) * 1e6 };
  const snapshotId = formatSnapshotId({ ...location, place });
  return {
    snapshot: { sizeBytes: record.sizeBytes, snapshotId, sourceVolumeId, creationTime, readyToUse: true },
  };
}
