import { Problem, unlessProblem } from '../../base/errors.ts';
import { isProvisionedName } from '../../base/names.ts';
import { rootAccess } from '../../share/access.ts';
import { isSamePath, isWithin, joinPath, lineage, overlaps, splitPath } from '../../share/path.ts';
import type { Share } from '../../share/share.ts';
import { isSameShare, pathIdentity, shareIdentity, type Source } from '../../share/source.ts';
import type { VolumeRecord } from '../format/record.ts';
import { ownerOf, type ClusterOwner, type Owner } from './owner.ts';
import { directoriesOf, ownersInside } from './recorded.ts';
import { objectionTo, reasonToKeep, type Removal } from './rules.ts';
import type { MountedShare, Store } from '../../share/store.ts';

/** The cluster's PVs, on any share. */
type ListVolumes = () => Promise<ClusterOwner[]>;

/** How much of a share must be read to know a folder's owners. */
interface Search {
  /** The folders that may hold the record of a directory volume which overlaps it, from the share's root. */
  sources: string[];
  /** Whether to look through the folder itself. */
  inside: boolean;
  /** Whether a record that cannot be read stops the work. */
  isStrict: boolean;
}

/**
 * Says who else has a path. All that makes, deletes or archives a volume asks here, and so learns of
 * every PV of the cluster and every record on the share, whichever class or source they came from.
 */
export class Owners {
  readonly #store: Store;
  readonly #listVolumes: ListVolumes;
  readonly #locks = new Set<{ path: string; ended: Promise<unknown> }>();

  constructor(store: Store, listVolumes: ListVolumes) {
    this.#store = store;
    this.#listVolumes = listVolumes;
  }

  /** Has `work` give a volume its folder, unless the volume must not have that. `work` is told who else has it. */
  occupy<T>(mounted: MountedShare, record: VolumeRecord, work: (others: Owner[]) => Promise<T>): Promise<T> {
    const wanted = ownerOf(record, mounted.share.fromRoot(record.subDir));
    return this.withPath(mounted, wanted.path, async () => {
      const isDirectory = wanted.volumeType === 'directory';
      // An image's folder is new, so it can only lie in another's.
      const sources = ancestorsOf(isDirectory ? wanted.path : splitPath(wanted.path).parent);
      // A folder that the class fixes is not searched: it may be a large library, and no claim's name can lead to it.
      const inside = isDirectory && wanted.fixedPath !== undefined;
      const others = await this.#find(mounted, wanted, { sources, inside, isStrict: false });
      const objection = objectionTo(wanted, others);
      if (objection) throw new Problem('exists', `${mounted.share.describe(record.subDir)} ${objection}`);
      return work(others);
    });
  }

  /** Has `work` delete or archive a volume. It is told why the data must stay, if it must. */
  vacate<T>(
    mounted: MountedShare,
    volume: Owner,
    removal: Removal,
    work: (reasonToKeep: string | undefined, isTaken: (subDir: string) => boolean) => Promise<T>,
  ): Promise<T> {
    const isArchiving = removal === 'archive';
    // An archive needs a free name in the volume's parent, so that whole folder is locked.
    const scope = isArchiving ? splitPath(volume.path).parent : volume.path;
    return this.withPath(mounted, scope, async () => {
      const isDirectory = volume.volumeType === 'directory';
      const sources = isDirectory || isArchiving ? ancestorsOf(volume.path) : [];
      const inside = isDirectory ? Boolean(volume.ownsFolder) : isArchiving;
      const near = await this.#find(mounted, volume, { sources, inside, isStrict: isDirectory }, scope);
      const others = near.filter(({ path }) => overlaps(path, volume.path));
      // Its own record may have an archive's name from an attempt that was killed before the rename.
      const neighbours = near.filter(({ recordPath }) => !recordPath || recordPath !== volume.recordPath);
      const isTaken = (subDir: string): boolean =>
        neighbours.some(({ path }) => isWithin(path, mounted.share.fromRoot(subDir)));
      const reason = reasonToKeep(volume, others, removal);
      if (isDirectory && isArchiving && !reason) await this.#forgetWaiting(mounted, others);
      return work(reason, isTaken);
    });
  }

  /** The cluster's PVs that have this very folder. */
  async pvsAt(share: Share, subDir: string): Promise<Owner[]> {
    const path = share.fromRoot(subDir);
    return (await this.#pvsOverlapping(share, path)).filter((pv) => isSamePath(pv.path, path));
  }

  /** A PV that was made for a claim in this very source, which therefore cannot be empty. */
  async findProvisionedIn(source: Source): Promise<Owner | undefined> {
    return (await this.#listVolumes()).find(
      (pv) => isProvisionedName(pv.pvName) && pathIdentity(pv.source) === pathIdentity(source),
    );
  }

  /**
   * Removes the records of volumes that share this folder and waited to be archived with it. If they stayed, they
   * would point at the data of whichever volume gets the folder next.
   */
  async #forgetWaiting({ share, access }: MountedShare, others: Owner[]): Promise<void> {
    for (const { state, recordPath } of others) {
      if (state !== 'awaitsArchive' || !recordPath) continue;
      await (isWithin(recordPath, share.source.folder)
        ? share.removeFile(belowSource(share, recordPath))
        : this.#store.use(rootAccess(access), (whole) => whole.share.removeFile(recordPath)));
    }
  }

  /** The owners, other than `volume`, whose folders overlap `scope`. */
  async #find(mounted: MountedShare, volume: Owner, search: Search, scope = volume.path): Promise<Owner[]> {
    const { share } = mounted;
    const isOther = ({ pvName, path }: Owner): boolean =>
      overlaps(path, scope) && !(pvName === volume.pvName && isSamePath(path, volume.path));
    const inCluster = (await this.#pvsOverlapping(share, scope)).filter(isOther);
    const recorded = [
      ...(await this.#directoriesAround(mounted, search)),
      ...(search.inside ? await ownersInside(share, belowSource(share, volume.path)) : []),
    ].filter(isOther);
    // Where a volume has both, its record has more details, but its PV has the present namespace and state.
    const twinOf = (owner: Owner, among: Owner[]): Owner | undefined =>
      among.find(({ pvName, path }) => pvName === owner.pvName && isSamePath(path, owner.path));
    return [
      ...recorded.map((owner) => {
        const pv = twinOf(owner, inCluster);
        return pv ? { ...owner, state: pv.state, namespace: pv.namespace ?? owner.namespace } : owner;
      }),
      ...inCluster.filter((pv) => !twinOf(pv, recorded)),
    ];
  }

  async #pvsOverlapping(share: Share, path: string): Promise<Owner[]> {
    const pvs: Owner[] = [];
    for (const pv of await this.#listVolumes())
      if (overlaps(pv.path, path) && (await isSameShare(pv.source, share.source))) pvs.push(pv);
    return pvs;
  }

  async #directoriesAround({ share, access }: MountedShare, { sources, isStrict }: Search): Promise<Owner[]> {
    const onUnreadable = (problem: Error): void => {
      if (isStrict) throw problem;
    };
    const readAll = async (from: Share, folders: string[]): Promise<Owner[]> =>
      (await Promise.all(folders.map((folder) => directoriesOf(from, folder, onUnreadable)))).flat();
    const depth = lineage(share.source.folder).length;
    const [above, below] = [sources.slice(0, depth), sources.slice(depth)];
    const own = await readAll(
      share,
      below.map((path) => joinPath(...path.split('/').slice(depth))),
    );
    // Above a DFS link lies another share, which has nothing of this one's.
    if (above.length === 0 || access.target) return own;
    // A login may open only its own folder. What lies above it is then known by its PVs alone.
    const reading = this.#store.use(rootAccess(access), (whole) => readAll(whole.share, above));
    return [...own, ...((await unlessProblem(['denied'], reading)) ?? [])];
  }

  /**
   * Keeps this process's other work from a path and all that overlaps it, so that no volume appears between
   * another's look at a folder and its removal. Locks are taken in one order: a path, and then an image in it.
   * Work that holds an image, or a path, must not ask for a path.
   */
  async withPath<T>({ share }: MountedShare, folder: string, work: () => Promise<T>): Promise<T> {
    const path = joinPath(shareIdentity(share.source), folder);
    const earlier = [...this.#locks].filter((lock) => overlaps(lock.path, path)).map(({ ended }) => ended);
    const result = Promise.all(earlier).then(work);
    const lock = { path, ended: result.catch(() => undefined) };
    this.#locks.add(lock);
    try {
      return await result;
    } finally {
      this.#locks.delete(lock);
    }
  }
}

/** The share's root, and each folder from there to the parent of `path`. */
function ancestorsOf(path: string): string[] {
  return ['', ...lineage(path)].slice(0, -1);
}

function belowSource(share: Share, path: string): string {
  return joinPath(...path.split('/').slice(lineage(share.source.folder).length));
}
