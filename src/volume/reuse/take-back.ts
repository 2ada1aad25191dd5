import { Problem } from '../../base/errors.ts';
import { MiB } from '../../base/quantity.ts';
import { checkFilesystemOptions } from '../../share/options.ts';
import { isSamePath } from '../../share/path.ts';
import type { ShareFile } from '../../share/share.ts';
import type { Creation } from '../content/content.ts';
import { reserve } from '../content/copy.ts';
import { imageIn, unlock } from '../encryption/header.ts';
import { withImage } from '../fencing/lock.ts';
import { pvNamesOf } from '../format/identity.ts';
import {
  headerBytesOf,
  recordPath,
  requireRecord,
  rewriteRecord,
  type VolumeRecord,
} from '../format/record.ts';
import { requireSpace } from '../format/size.ts';
import { kindOf } from '../kinds/kind.ts';
import type { Owner } from '../owners/owner.ts';
import type { KnownVolume } from '../scan.ts';
import { undelete } from '../trash/undelete.ts';

/** Makes an earlier volume the planned one. It stays in its folder, since its snapshots lie beside that. */
export async function takeBack(creation: Creation, earlier: KnownVolume): Promise<VolumeRecord> {
  const { mounted, owners, plan, requester, progress, readPassphrases } = creation;
  const { share } = mounted;
  refuseMismatch(creation, earlier);
  const subDir = earlier.trashed ? (await undelete(mounted, owners, earlier.trashed)).subDir : earlier.path;
  const path = share.fromRoot(subDir);
  return owners.occupy(mounted, { ...earlier.record, subDir }, (others) => {
    refuseOwned(creation, subDir, others);
    return withImage(mounted, subDir, { requester, mode: 'write', progress }, async ({ file }) => {
      const found = await requireRecord(share, subDir);
      if (found.pvName !== earlier.record.pvName)
        throw new Problem('busy', `${share.describe(subDir)} has just changed hands`);
      if (found.encryption)
        await unlock(await imageIn(file, share.describe(subDir)), await readPassphrases());
      const record = { ...handOver(found, plan), subDir, path };
      await lengthen(file, record, creation);
      await rewriteRecord(share, recordPath(subDir), record);
      return record;
    });
  });
}

/** Fails if a PV that is not Released has the volume's folder. */
export async function requireNoPv(
  creation: Creation,
  { path, state }: Pick<KnownVolume, 'path' | 'state'>,
): Promise<{ hasReleasedPv: boolean }> {
  const others = state === 'trashed' ? [] : await creation.owners.pvsAt(creation.mounted.share, path);
  refuseOwned(creation, path, others);
  return { hasReleasedPv: others.length > 0 };
}

function refuseOwned({ mounted: { share }, plan }: Creation, subDir: string, others: Owner[]): void {
  const isGivenUp = ({ releasedBy }: Owner): boolean =>
    releasedBy !== undefined &&
    releasedBy.namespace === plan.claim?.namespace &&
    releasedBy.name === plan.claim.name;
  const owner = others.find((other) => isSamePath(other.path, share.fromRoot(subDir)) && !isGivenUp(other));
  if (!owner) return;
  throw new Problem(
    'exists',
    `${share.describe(subDir)} still belongs to the PV ${owner.pvName}: the claim goes on by itself once that is Released or deleted`,
  );
}

/** The fields that tell of the data stay. Those that tell of the claim and its class are the new claim's. */
function handOver(earlier: VolumeRecord, plan: VolumeRecord): VolumeRecord {
  const { createdAt, fsType, allocation, encryption, clonedFrom, fromSnapshot, fromBackup, madeFrom } =
    earlier;
  return {
    ...earlier,
    ...plan,
    ...{ createdAt, fsType, allocation, encryption, clonedFrom, fromSnapshot, fromBackup, madeFrom },
    claimedAt: plan.createdAt,
    sizeBytes: Math.max(earlier.sizeBytes, plan.sizeBytes),
    formerPvNames: pvNamesOf(earlier),
  };
}

function refuseMismatch(
  { mounted, plan, options }: Creation,
  { record: found, path, state }: KnownVolume,
): void {
  const refuse = (fault: string): never => {
    const where =
      state === 'trashed' ? `the trash of ${mounted.share.describe()}` : mounted.share.describe(path);
    throw new Problem('exists', `${where} has the image of an earlier claim of this name, ${fault}`);
  };
  if (kindOf(found) !== kindOf(plan))
    refuse(
      `which had volumeMode ${kindOf(found) === 'block' ? 'Block' : 'Filesystem'}: give the claim the same`,
    );
  if (Boolean(found.encryption) !== Boolean(plan.encryption))
    refuse(`which is ${found.encryption ? '' : 'not '}encrypted: use a class that says the same`);
  checkFilesystemOptions(options, found.fsType === 'xfs' ? 'xfs' : 'ext4');
}

/** The filesystem follows at its next mount. */
async function lengthen(
  file: ShareFile,
  record: VolumeRecord,
  { mounted, progress }: Creation,
): Promise<void> {
  const { size } = await file.use((handle) => handle.stat());
  const bytes = record.sizeBytes + headerBytesOf(record) - size;
  if (bytes <= 0) return;
  if (record.allocation === 'sparse') return file.use((handle) => handle.truncate(size + bytes));
  requireSpace(mounted.share.describe(), mounted.space.freeBytes, bytes);
  await reserve(file, { start: size, bytes }, Buffer.alloc(4 * MiB), progress);
}
