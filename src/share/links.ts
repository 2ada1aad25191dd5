// With `follow symlinks = yes`, its default, Samba shows a link to a folder as that folder. What gives the link
// away is the path by which Samba says that it has opened something: 4.22 resolves every link in it, and 4.17
// all but one at the very end.
import type { Dirent } from 'node:fs';
import { open } from 'node:fs/promises';
import { unless } from '../base/errors.ts';
import { pathOnServer, UNSUPPORTED } from '../linux/file.ts';
import { isWithin, joinPath, lineage } from './path.ts';
import type { Share } from './share.ts';

/** Tells the folders that really lie in a tree from the links that lead out of it. */
export class LinkDetector {
  /** Below the tree's root. */
  firstFound: string | undefined;
  readonly #share: Share;
  readonly #root: string;
  readonly #realRoot: string;

  private constructor(share: Share, root: string, realRoot: string) {
    this.#share = share;
    this.#root = root;
    this.#realRoot = realRoot;
  }

  /** Undefined if the server names no paths, as Windows does not. That shows a link as a link. */
  static async of(share: Share, root: string): Promise<LinkDetector | undefined> {
    const realRoot = await unless(
      ['ENOENT', ...UNSUPPORTED.filter((code) => code !== 'EIO')],
      ask(share, root),
    );
    return realRoot ? new LinkDetector(share, root, realRoot) : undefined;
  }

  /** A folder none of whose entries can be asked about counts as a link, so that nothing is deleted on a guess. */
  async isLink(folder: string, entries: Dirent[]): Promise<boolean> {
    const isReal = (await this.#isInPlace(folder)) && (await this.#holdsItsEntries(folder, entries));
    if (!isReal) this.firstFound ??= folder.slice(this.#root.length + 1) || '.';
    return !isReal;
  }

  async #holdsItsEntries(folder: string, entries: Dirent[]): Promise<boolean> {
    // An entry that is elsewhere may be a link itself, in a real folder.
    for (const { name } of entries.slice(0, 100))
      if (await this.#isInPlace(joinPath(folder, name))) return true;
    return entries.length === 0;
  }

  /** Names are not compared below the root, since the server may spell some characters differently. */
  async #isInPlace(path: string): Promise<boolean> {
    const real = await unless(['ENOENT', 'EACCES', 'EBUSY', 'ELOOP'], ask(this.#share, path));
    const depth = lineage(path).length - lineage(this.#root).length + lineage(this.#realRoot).length;
    return real !== undefined && isWithin(real, this.#realRoot) && lineage(real).length === depth;
  }
}

function ask(share: Share, path: string): Promise<string> {
  return share.run(async () => {
    await using handle = await open(share.localPath(path), 'r');
    return await pathOnServer(handle.fd);
  });
}
