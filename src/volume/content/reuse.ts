// `onExisting: reuse`: a claim takes back the image of an earlier claim of its namespace and name.
import { Problem } from '../../base/errors.ts';
import { MiB } from '../../base/quantity.ts';
import { checkFilesystemOptions } from '../../share/options.ts';
import { splitPath } from '../../share/path.ts';
import type { Share, ShareFile } from '../../share/share.ts';
import { imageIn, unlock } from '../encryption/header.ts';
import { withImage } from '../fencing/lock.ts';
import {
  headerBytesOf,
  recordPath,
  requireRecord,
  rewriteRecord,
  type VolumeRecord,
} from '../format/record.ts';
import { requireSpace } from '../format/size.ts';
import { findRecord, isOfSameClaim } from '../kinds/image/create.ts';
import { kindOf } from '../kinds/kind.ts';
import { isSamePath, type Owner } from '../owners/owner.ts';
import {
  canHaveSnapshots,
  folderOf,
  isSnapshotOf,
  listSnapshots,
  snapshotSetOf,
} from '../snapshots/store.ts';
import type { Creation } from './content.ts';
import { reserve } from './copy.ts';

/** Undefined if the folder holds no such image. */
export async function reuseImage(creation: Creation): Promise<VolumeRecord | undefined> {
  const { mounted, plan, requester, progress, occupy } = creation;
  const { share } = mounted;
  const found = await findRecord(share, plan.subDir);
  if (!found || !isOfSameClaim(found, plan)) return undefined;
  if (found.pvName === plan.pvName) return bringSnapshots(share, found);
  refuseMismatch(creation, found);
  // Asked now as well, so that a volume which a PV has is not even locked.
  await occupy((others) => Promise.resolve(refuseOwned(share, plan, others)));

  const record = await withImage(
    mounted,
    plan.subDir,
    { requester, mode: 'write', progress },
    async ({ file }) => {
      const earlier = await requireRecord(share, plan.subDir);
      if (earlier.pvName !== found.pvName)
        throw new Problem('busy', `${share.describe(plan.subDir)} has just changed hands`);
      if (earlier.encryption)
        await unlock(await imageIn(file, share.describe(plan.subDir)), await creation.readPassphrases());
      const taken = takeOver(earlier, plan);
      await lengthen(file, taken, creation);
      await occupy((others) => {
        refuseOwned(share, plan, others);
        return rewriteRecord(share, recordPath(plan.subDir), taken);
      });
      return taken;
    },
  );
  return bringSnapshots(share, record);
}

/** What tells of the data stays, and what tells of the claim and its class is the new one's. */
function takeOver(earlier: VolumeRecord, plan: VolumeRecord): VolumeRecord {
  const { createdAt, fsType, allocation, encryption, clonedFrom, fromSnapshot } = earlier;
  return {
    ...earlier,
    ...plan,
    ...{ createdAt, fsType, allocation, encryption, clonedFrom, fromSnapshot },
    sizeBytes: Math.max(earlier.sizeBytes, plan.sizeBytes),
    formerPvNames: [...(earlier.formerPvNames ?? []), earlier.pvName],
  };
}

function refuseMismatch({ mounted, plan, content, options }: Creation, found: VolumeRecord): void {
  const refuse = (fault: string): never => {
    throw new Problem(
      'exists',
      `${mounted.share.describe(plan.subDir)} has the image of an earlier claim of this name, ${fault}`,
    );
  };
  if (!isSamePath(found.subDir, plan.subDir) && !isSamePath(found.path ?? '', plan.path ?? plan.subDir))
    refuse(
      `but it was moved there from ${found.subDir}, as an archive is: bring it back with \`loopnas restore\``,
    );
  if (kindOf(found) !== kindOf(plan))
    refuse(
      `which had volumeMode ${kindOf(found) === 'block' ? 'Block' : 'Filesystem'}: give the claim the same`,
    );
  if (Boolean(found.encryption) !== Boolean(plan.encryption))
    refuse(`which is ${found.encryption ? '' : 'not '}encrypted: use a class that says the same`);
  // The same manifest again names the source that the image once came from. Another asks for other data.
  if (content.from !== 'empty' && !(found.clonedFrom && found.fromSnapshot === plan.fromSnapshot))
    refuse(
      'which is no copy of the source that this claim names: remove that source to take the image back, or rename the claim',
    );
  checkFilesystemOptions(options, found.fsType === 'xfs' ? 'xfs' : 'ext4');
}

function refuseOwned(share: Share, plan: VolumeRecord, others: Owner[]): void {
  const owner = others.find(({ path }) => isSamePath(path, plan.path ?? plan.subDir));
  if (!owner) return;
  throw new Problem(
    'exists',
    `${share.describe(plan.subDir)} still belongs to the PV ${owner.pvName}. If its reclaim policy is Retain, delete that PV, and the claim takes the image back`,
  );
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

/** Those of a VolumeSnapshot stay where its handle says that they are. */
async function bringSnapshots(share: Share, record: VolumeRecord): Promise<VolumeRecord> {
  const set = snapshotSetOf(record.subDir, record);
  for (const pvName of record.formerPvNames ?? []) {
    for (const snapshot of await listSnapshots(share, { ...set, pvName })) {
      if (!isSnapshotOf(snapshot, record) || snapshot.record.origin === 'api') continue;
      const folder = folderOf({ ...set, name: snapshot.name });
      await share.makeFolders(splitPath(folder).parent);
      await share.rename(folderOf(snapshot), folder);
    }
    if (canHaveSnapshots(pvName)) await share.removeEmptyFolder(folderOf({ ...set, pvName }));
  }
  return record;
}
