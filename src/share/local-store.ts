import { Problem } from '../base/errors.ts';
import type { ShareAccess } from './access.ts';
import type { Locking } from './locking.ts';
import { isWithin, lineage } from './path.ts';
import { Share } from './share.ts';
import { formatSource, shareIdentity, type Source } from './source.ts';
import type { MountedShare, Store } from './store.ts';

const LOCAL_LOCKING: Locking = { blocksReads: false, grantsLeases: true };

/**
 * A source as its server has it: a folder of this machine. The locks taken here do not keep SMB clients
 * out, so the commands use it only for reading.
 */
export class LocalStore implements Store {
  readonly #root: Share;

  constructor(source: Source, folder: string) {
    this.#root = new Share(source, folder, { isLocal: true });
  }

  async use<T>(
    access: ShareAccess,
    work: (mounted: MountedShare) => Promise<T>,
    { create = false } = {},
  ): Promise<T> {
    const { source } = access;
    const root = this.#root;
    if (shareIdentity(source) !== shareIdentity(root.source) || !isWithin(source.folder, root.source.folder))
      throw new Problem('denied', `${formatSource(source)} is not in the folder ${root.localPath('')}`);
    const folder = source.folder.split('/').slice(lineage(root.source.folder).length).join('/');
    if (create) await root.makeFolders(folder);
    if (!(await root.stat(folder))?.isDirectory())
      throw new Problem('missing', `${root.localPath(folder)} is not a folder of this machine`);
    const share = root.below(folder);
    const space = await share.readSpace();
    return work({
      key: share.localPath(''),
      share,
      access,
      space,
      locking: () => Promise.resolve(LOCAL_LOCKING),
    });
  }
}
