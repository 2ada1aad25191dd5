import { hasCode, unlessProblem } from '../base/errors.ts';
import { log } from '../base/log.ts';
import { MiB } from '../base/quantity.ts';
import type { Progress } from '../base/time.ts';
import { accessAt, type ShareAccess } from '../share/access.ts';
import { isSamePath, joinPath } from '../share/path.ts';
import { formatSource, isSameShare, type Source } from '../share/source.ts';
import type { MountedShare, Store } from '../share/store.ts';
import { recordBinding, recordPathOf, type Binding, type VolumePlace } from './binding.ts';
import { findByName, readCatalogue } from './catalogue.ts';
import { importImage } from './content/import.ts';
import { createVolume, type CreationJob } from './create.ts';
import type { PassphraseReader, Passphrases } from './encryption/passphrases.ts';
import { rekeyImage } from './encryption/rekey.ts';
import { withImage, type Requester } from './fencing/lock.ts';
import { hasClaim } from './format/identity.ts';
import { readRecord, type VolumeRecord } from './format/record.ts';
import { TooFull } from './format/size.ts';
import { accessToVolume } from './home.ts';
import { fsck, type FsckJob, type FsckResult } from './kinds/filesystem/fsck.ts';
import type { Retired, Retirement } from './kinds/retirement.ts';
import { bringSnapshots, leaveBehind } from './moved.ts';
import type { ClusterOwner } from './owners/owner.ts';
import { Owners } from './owners/owners.ts';
import type { Removal } from './owners/rules.ts';
import { overcommitWarning } from './plan.ts';
import { retireVolume } from './retire.ts';
import { supersedeEarlier } from './reuse/reuse.ts';
import type { KnownVolume, ScanOptions } from './scan.ts';
import type { Policies } from './settings/policies.ts';
import { findWriter } from './snapshots/capture.ts';
import { createSnapshot, directoryRefusal, type SnapshotJob } from './snapshots/create.ts';
import { withSnapshotFiles } from './snapshots/files.ts';
import { rollBack } from './snapshots/rollback.ts';
import { takeTurn, type Turn } from './snapshots/scheduled.ts';
import {
  deleteSnapshot,
  folderOf,
  listSnapshots,
  listSnapshotsOf,
  requireSnapshot,
  snapshotSetOf,
  type Snapshot,
  type SnapshotPlace,
} from './snapshots/store.ts';
import { listTrash, type TrashEntry } from './trash/entries.ts';
import { describeErasure, erase, eraseOldest, type Erasure, type OnErased } from './trash/erase.ts';
import { TrashKeeper, type AccessReader } from './trash/keeper.ts';
import { undelete } from './trash/undelete.ts';

/** A snapshot that a VolumeSnapshotContent names. */
export interface Offer {
  source: Source;
  place: SnapshotPlace;
  /** The VolumeSnapshot, as namespace/name. */
  by: string;
}

/** What only the cluster knows. */
export interface ClusterView {
  /** Its PVs, on any share. */
  listOwners: () => Promise<ClusterOwner[]>;
  listOffers: () => Promise<Offer[]>;
}

export interface VolumesSettings {
  store: Store;
  requester: Requester;
  /** With none, only the share's records count. */
  cluster?: ClusterView;
  /** Is told of each volume that goes from the trash for good. */
  onErased?: (erasure: Erasure, message: string) => void;
}

/** A volume, and the login that reaches it. */
export interface VolumeRef extends VolumePlace {
  access: ShareAccess;
  /** Gives the trash keeper the login anew, after a change of password. */
  readAccess?: AccessReader;
}

export interface Order extends Omit<CreationJob, 'store' | 'owners' | 'mounted' | 'requester'> {
  access: ShareAccess;
  readAccess?: AccessReader;
  /** Runs once the server has answered, before anything is written. */
  beforeWriting?: () => Promise<void>;
  /** Hands the finished volume out. Until it has, the earlier volumes of the claim's name count as before. */
  handOut?: (made: Made) => Promise<void>;
}

export interface Made {
  record: VolumeRecord;
  warning: string | undefined;
  /** The PVs of the claim's earlier namesakes that still name the volume's folder. */
  releasedPvs: string[];
}

type Ending = Pick<Retirement, 'claim' | 'classPolicies'> & { removal: Removal | 'retain' };

/** Every operation of a volume's life. The controller, CSI and the commands parse their input, call one of these, and report. */
export class Volumes {
  readonly trashKeeper: TrashKeeper;
  readonly #store: Store;
  readonly #requester: Requester;
  readonly #cluster: ClusterView | undefined;
  readonly #owners: Owners;
  readonly #onErased: OnErased;

  constructor({ store, requester, cluster, onErased = (_, message) => log.warn(message) }: VolumesSettings) {
    this.#store = store;
    this.#requester = requester;
    this.#cluster = cluster;
    this.#owners = new Owners(store, cluster?.listOwners ?? (() => Promise.resolve([])));
    this.#onErased = (share, erasure) => onErased(erasure, describeErasure(share, erasure));
    this.trashKeeper = new TrashKeeper(store, this.#onErased);
  }

  list(access: ShareAccess, options: ScanOptions): Promise<KnownVolume[]> {
    return this.#store.use(access, ({ share }) => readCatalogue(share, options));
  }

  /** The volume that a user means by a folder, a PV's name or namespace/claim. It must be live or archived. */
  find(access: ShareAccess, name: string, options: ScanOptions): Promise<VolumeRef & KnownVolume> {
    return this.#store.use(access, async ({ share }) => {
      const volume = await findByName(share, name, options);
      const { pvName, volumeType } = volume.record;
      return { ...volume, pvName, volumeType, subDir: volume.path, access };
    });
  }

  /** Undefined if its place holds another volume or none. */
  async read(volume: VolumeRef): Promise<VolumeRecord | undefined> {
    const record = await this.#store.use(volume.access, ({ share }) =>
      readRecord(share, recordPathOf(volume)),
    );
    return record?.pvName === volume.pvName && !record.archivedAs ? record : undefined;
  }

  /** The name of the node that has an image volume for writing, if any. */
  findWriter({ access, subDir }: VolumeRef): Promise<string | undefined> {
    return this.#store.use(access, async ({ share }) => (await findWriter(share, subDir))?.holderName);
  }

  /** Where a new volume goes. If the source is a DFS link, an image goes to its one target, which is then its `home`. */
  async locate(
    access: ShareAccess,
    volume: Pick<VolumePlace, 'subDir' | 'volumeType'> & { source: Source },
  ): Promise<{ access: ShareAccess; source: Source; home?: string }> {
    if (volume.volumeType === 'directory')
      return { access: accessToVolume(access, volume), source: volume.source };
    const target = await this.#store.use(access, (mounted) => Promise.resolve(mounted.access.target), {
      create: true,
    });
    if (!target) return { access, source: volume.source };
    const { username, domain } = volume.source;
    return {
      access: accessAt(access, target),
      source: { ...target, username, domain },
      home: formatSource(target),
    };
  }

  /** Its folder may differ from the plan's, if it is an earlier claim's volume. */
  create(order: Order): Promise<VolumeRecord> {
    const { access, reuses, source } = order;
    const work = async (mounted: MountedShare): Promise<VolumeRecord> => {
      await order.beforeWriting?.();
      const job = { ...order, ...this.#job(mounted), plan: placed(order.plan, mounted) };
      const record = await this.#withRoom(mounted, (now) => createVolume({ ...job, mounted: now }));
      // An earlier volume may have gone to the trash to make way.
      this.#watchTrash(order, reuses);
      const pvs =
        reuses && record.volumeType === 'image' ? await this.#owners.pvsAt(mounted.share, record.subDir) : [];
      const releasedPvs = pvs
        .filter(({ releasedBy }) => hasClaim(record, releasedBy))
        .map(({ pvName }) => pvName);
      await order.handOut?.({ record, warning: overcommitWarning(mounted, record), releasedPvs });
      if (reuses && source && record.volumeType === 'image') await supersedeEarlier(job);
      return record;
    };
    return this.#store.use(access, work, { create: true });
  }

  /** Makes a volume of a bare image on the share. */
  adopt(order: Pick<Order, 'access' | 'plan' | 'readPassphrases'>, imagePath: string): Promise<VolumeRecord> {
    return this.#store.use(order.access, (mounted) =>
      importImage({ ...order, ...this.#job(mounted), plan: placed(order.plan, mounted) }, imagePath),
    );
  }

  /** Checks or repairs the filesystem in a volume's folder, or in a bare image. */
  check(access: ShareAccess, path: string, job: Omit<FsckJob, 'requester'>): Promise<FsckResult> {
    return this.#store.use(access, (mounted) => fsck(mounted, path, { ...job, requester: this.#requester }));
  }

  /** Changes an encrypted volume's passphrase. False if it had the new one already. */
  rekey(volume: VolumeRef, passphrases: Passphrases, progress: Progress): Promise<boolean> {
    return this.#onImage(volume, progress, ({ mounted, folder, requester }) =>
      withImage(mounted, folder, { requester, mode: 'write', progress }, ({ file }) =>
        rekeyImage(file, mounted.share.describe(folder), passphrases),
      ),
    );
  }

  /** Tells a volume's record whose it is now, and returns the policies that then hold. */
  bind(volume: VolumeRef, binding: Binding): Promise<Policies> {
    return this.#store.use(volume.access, (mounted) => {
      const { share } = mounted;
      this.#watchTrash(volume);
      const path = share.fromRoot(volume.subDir);
      return this.#owners.withPath(mounted, path, () => recordBinding(share, volume, binding));
    });
  }

  /** Deletes or archives a volume. A share that is too full to keep it in the trash erases it. */
  retire(volume: VolumeRef, ending: Ending, progress: Progress): Promise<Retired> {
    return this.#store.use(volume.access, async (mounted) => {
      const job = { ...volume, ...ending, ...this.#job(mounted), progress };
      for (;;) {
        try {
          const retired = await retireVolume(job);
          if (ending.removal === 'delete') this.#watchTrash(volume, Boolean(retired.movedTo));
          return retired;
        } catch (error) {
          if (ending.removal !== 'delete' || !hasCode(error, 'ENOSPC', 'EDQUOT')) throw error;
          if (await eraseOldest(mounted.share, { bytes: MiB, orNone: false }, this.#onErased)) continue;
          const { kept } = await retireVolume({ ...job, trashMs: 0 });
          return { kept, erasedBecause: `${mounted.share.describe()} is too full to keep it in the trash` };
        }
      }
    });
  }

  isTaken(access: ShareAccess, subDir: string): Promise<boolean> {
    return this.#store.use(access, async ({ share }) => Boolean(await share.stat(subDir)), { create: true });
  }

  /** After a move. Says which snapshots did not come along, if any. */
  async bringSnapshots(old: VolumeRef, moved: VolumeRef, progress: Progress): Promise<string | undefined> {
    const record = old.volumeType === 'image' ? await this.read(moved) : undefined;
    if (!record) return undefined;
    return this.#store.use(old.access, ({ share }) =>
      this.#store.use(moved.access, (mounted) =>
        bringSnapshots({ share, folder: old.subDir }, { mounted, record }, progress),
      ),
    );
  }

  leaveBehind(
    volume: VolumeRef,
    { supersededBy, classPolicies }: Pick<Ending, 'classPolicies'> & { supersededBy: string },
    progress: Progress,
  ): Promise<Retired> {
    return this.#store.use(volume.access, async (mounted) => {
      const retired = await leaveBehind(
        { ...volume, ...this.#job(mounted), classPolicies, progress },
        supersededBy,
      );
      this.#watchTrash(volume, true);
      return retired;
    });
  }

  /** Erases what a move has made of a volume that no claim ever had. */
  async discardCopy(volume: VolumeRef, progress: Progress): Promise<void> {
    const removal = (await this.read(volume)) ? 'delete' : 'retain';
    await this.#store.use(volume.access, (mounted) =>
      retireVolume({ ...volume, ...this.#job(mounted), removal, trashMs: 0, progress }),
    );
  }

  listTrash(access: ShareAccess, warn: (message: string) => void): Promise<TrashEntry[]> {
    return this.#store.use(access, async ({ share }) =>
      (await listTrash(share, ({ message }) => warn(message))).filter(({ isWhole }) => isWhole),
    );
  }

  /** Returns what was left on the share and why, if anything. */
  erase(access: ShareAccess, entry: TrashEntry): Promise<string | undefined> {
    return this.#store.use(access, ({ share }) => erase(share, entry));
  }

  undelete(access: ShareAccess, entry: TrashEntry, claim?: VolumeRecord['claim']): Promise<VolumeRecord> {
    return this.#store.use(access, (mounted) => undelete(mounted, this.#owners, entry, claim));
  }

  /** Makes the snapshot, or finds the one that an earlier attempt made. */
  snapshot(
    volume: VolumeRef,
    wanted: Pick<SnapshotJob, 'name' | 'origin' | 'isNameUnique' | 'onInstant'>,
    progress: Progress,
  ): Promise<Snapshot> {
    return this.#onImage(volume, progress, async (job) => {
      const snapshot = await createSnapshot({ ...job, ...wanted });
      return snapshot ?? Promise.reject(new Error('a snapshot that is not scheduled is always made'));
    });
  }

  /** Takes a snapshot if the schedule has one due, and prunes. */
  serveSchedule(
    volume: VolumeRef,
    turn: Omit<Turn, 'isOffered'>,
    progress: Progress,
  ): ReturnType<typeof takeTurn> {
    let offers: Promise<Offer[]> | undefined;
    const isOffered = async (snapshot: Snapshot): Promise<boolean> => {
      offers ??= this.#listOffers();
      return (await findOffer(await offers, volume.access.source, snapshot)) !== undefined;
    };
    return this.#onImage(volume, progress, (job) => takeTurn(job, { ...turn, isOffered }));
  }

  /** Returns the name of the snapshot that keeps what the volume had. */
  rollBack(volume: VolumeRef, name: string, progress: Progress): Promise<string> {
    return this.#onImage(volume, progress, (job) => rollBack({ ...job, name }));
  }

  /** Oldest first. They are found even if the volume is lost, which may be why they are wanted. */
  listSnapshots(volume: VolumeRef): Promise<{ record: VolumeRecord | undefined; snapshots: Snapshot[] }> {
    return this.#store.use(volume.access, async ({ share }) => {
      const stored = await unlessProblem(['damaged'], readRecord(share, recordPathOf(volume)));
      const record =
        stored?.pvName === volume.pvName
          ? stored
          : (await listSnapshots(share, snapshotSetOf(volume.subDir, volume))).at(-1)?.record.volume;
      return { record, snapshots: record ? await listSnapshotsOf(share, volume.subDir, record) : [] };
    });
  }

  requireSnapshot(access: ShareAccess, place: SnapshotPlace): Promise<Snapshot> {
    return this.#store.use(access, ({ share }) => requireSnapshot(share, place));
  }

  readSnapshotFiles<T>(
    access: ShareAccess,
    place: SnapshotPlace,
    readPassphrases: PassphraseReader,
    work: (root: string) => Promise<T>,
  ): Promise<T> {
    return this.#store.use(access, ({ share }) => withSnapshotFiles(share, place, readPassphrases, work));
  }

  /** The VolumeSnapshot that offers a snapshot, as namespace/name. */
  async findOffer(source: Source, place: SnapshotPlace): Promise<string | undefined> {
    return findOffer(await this.#listOffers(), source, place);
  }

  removeSnapshot(access: ShareAccess, place: SnapshotPlace): Promise<void> {
    return this.#store.use(access, ({ share }) => deleteSnapshot(share, place));
  }

  #job(mounted: MountedShare): Pick<CreationJob, 'store' | 'owners' | 'mounted' | 'requester'> {
    return { store: this.#store, owners: this.#owners, mounted, requester: this.#requester };
  }

  async #onImage<T>(
    { access, pvName, subDir, volumeType }: VolumeRef,
    progress: Progress,
    work: (job: Omit<SnapshotJob, 'name' | 'origin'>) => Promise<T>,
  ): Promise<T> {
    if (volumeType === 'directory') throw directoryRefusal(pvName);
    const job = { folder: subDir, pvName, requester: this.#requester, progress };
    return this.#store.use(access, (mounted) =>
      this.#withRoom(mounted, (now) => work({ ...job, mounted: now })),
    );
  }

  /** Work that lacks space gets it from the trash, if that has enough, and is tried once more. */
  async #withRoom<T>(mounted: MountedShare, work: (mounted: MountedShare) => Promise<T>): Promise<T> {
    try {
      return await work(mounted);
    } catch (error) {
      if (!(error instanceof TooFull)) throw error;
      if (!(await eraseOldest(mounted.share, { bytes: error.missingBytes, orNone: true }, this.#onErased)))
        throw error;
      return work({ ...mounted, space: await mounted.share.readSpace() });
    }
  }

  #watchTrash({ access, readAccess }: Pick<VolumeRef, 'access' | 'readAccess'>, hasGrown = false): void {
    const login = { access, readAccess: readAccess ?? (() => Promise.resolve(access)) };
    this.trashKeeper.watch(access.source, login, { hasGrown });
  }

  async #listOffers(): Promise<Offer[]> {
    return (await this.#cluster?.listOffers()) ?? [];
  }
}

function placed(plan: VolumeRecord, { share }: MountedShare): VolumeRecord {
  return { ...plan, path: share.fromRoot(plan.subDir) };
}

async function findOffer(offers: Offer[], source: Source, place: SnapshotPlace): Promise<string | undefined> {
  const path = joinPath(source.folder, folderOf(place));
  for (const offer of offers) {
    const isThere = isSamePath(joinPath(offer.source.folder, folderOf(offer.place)), path);
    if (isThere && (await isSameShare(offer.source, source))) return offer.by;
  }
  return undefined;
}
