// The snapshot calls of the Controller service. There is no ListSnapshots: nothing says on which shares to look.
import * as z from 'zod';
import { unattended } from '../base/time.ts';
import { storageAccess } from '../share/access.ts';
import type { SecretValues } from '../share/credentials.ts';
import type { Content } from '../volume/content/content.ts';
import type { VolumeRecord } from '../volume/format/record.ts';
import type { NamedSource } from '../volume/reuse/decide.ts';
import type { Volumes } from '../volume/volumes.ts';
import * as field from './fields.ts';
import { InFlight, method, type Service } from './rpc.ts';
import { formatSnapshotId, parseSnapshotId, requireSnapshotId } from './snapshot-id.ts';
import { folderSafeName, refWithLogin, type NamedVolume } from './volume-id.ts';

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

interface Backend {
  volumes: Volumes;
  requireVolume: (request: { volumeId: string } & Login) => Promise<NamedVolume & Login>;
}

export function snapshotMethods(backend: Backend): Service['methods'] {
  const inFlight = new InFlight();
  return {
    CreateSnapshot: method(createRequest, (request) =>
      inFlight.run(folderSafeName(request.name), () => create(backend, request)),
    ),
    DeleteSnapshot: method(deleteRequest, async ({ snapshotId, secrets }) => {
      const named = parseSnapshotId(snapshotId);
      if (!named) return;
      const access = storageAccess(named.source, secrets, named.options);
      await inFlight.run(named.place.name, () => backend.volumes.removeSnapshot(access, named.place));
    }),
  };
}

/** The content of a volume that is to start as a snapshot, and how to learn what that was of. */
export function snapshotSource(
  volumes: Volumes,
  { snapshotId, secrets }: { snapshotId: string } & Login,
): { source: NamedSource; content: Content; describe: () => Promise<VolumeRecord> } {
  const { source, options, place } = requireSnapshotId(snapshotId);
  const access = storageAccess(source, secrets, options);
  return {
    source: { kind: 'snapshot', text: `snapshot ${place.pvName}/${place.name}`, snapshotName: place.name },
    // The provisioner sidecar is the one that refuses a change of mode.
    content: { from: 'snapshot', place, access, allowsModeChange: true },
    async describe() {
      const { record } = await volumes.requireSnapshot(access, place);
      return { ...record.volume, sizeBytes: record.sizeBytes };
    },
  };
}

async function create(
  { volumes, requireVolume }: Backend,
  request: z.infer<typeof createRequest>,
): Promise<object> {
  const { sourceVolumeId } = request;
  const volume = await requireVolume({ ...request, volumeId: sourceVolumeId });
  const wanted = { name: folderSafeName(request.name), origin: 'api', isNameUnique: true } as const;
  const place = await volumes.snapshot(refWithLogin(volume), wanted, unattended);
  const { record } = place;
  const createdMs = Date.parse(record.createdAt);
  const creationTime = { seconds: Math.floor(createdMs / 1000), nanos: (createdMs % 1000) * 1e6 };
  const snapshotId = formatSnapshotId({ ...volume.location, place });
  return {
    snapshot: { sizeBytes: record.sizeBytes, snapshotId, sourceVolumeId, creationTime, readyToUse: true },
  };
}
