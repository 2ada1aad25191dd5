// Knows which files of a copy are as their originals were, so that a later pass copies only the others.
import { parseFacts, type Listing } from './listing.ts';

/** A file can change for this long after it got its times: a mapped page is written back only every 30 s. */
export const SETTLE_SECONDS = 35;
const UNKNOWN = '';

type Files = Listing['files'];

export interface Changes {
  /** To be removed from the copy first, with all that is in them. */
  stale: string[];
  changed: string[];
}

/** When a listing began and ended, in seconds. */
export interface Span {
  from: number;
  to: number;
  /** Whether anyone may have been writing. */
  isBusy: boolean;
}

export class Ledger {
  /** Each path that the copy may have, with the facts that its original had. */
  readonly #known = new Map<string, string>();
  /** For the files that were too young to trust: since when they have had these facts. */
  #young = new Map<string, { facts: string; since: number }>();

  /** From here until `finish`, what it returns counts as unknown, so a pass may end anywhere. */
  begin(files: Files): Changes {
    const inodeOf = (facts: string): string | undefined => {
      const { type, links, inode } = parseFacts(facts);
      return type !== 'd' && links > 1 ? inode : undefined;
    };
    // The names of one file are linked again only if they are copied together.
    const linked = new Set<string | undefined>();
    for (const [path, facts] of files) if (this.#known.get(path) !== facts) linked.add(inodeOf(facts));
    linked.delete(undefined);
    const changes: Changes = {
      stale: [...this.#known.keys()].filter((path) => !files.has(path)),
      changed: [],
    };
    for (const [path, facts] of files) {
      if (this.#known.get(path) === facts && !(linked.size > 0 && linked.has(inodeOf(facts)))) continue;
      changes.changed.push(path);
      if (this.#known.has(path) && parseFacts(facts).type !== 'd') changes.stale.push(path);
    }
    this.doubt([...changes.stale, ...changes.changed]);
    return changes;
  }

  finish(files: Files, { stale, changed }: Changes, { from, to, isBusy }: Span): void {
    for (const path of stale) if (!files.has(path)) this.#known.delete(path);
    // The times may be by the clock of a server that is behind ours.
    let newest = 0;
    for (const facts of files.values()) newest = Math.max(newest, parseFacts(facts).changedAt);
    const settledBefore = isBusy ? Math.min(from, newest) - SETTLE_SECONDS : Infinity;
    const earlier = this.#young;
    this.#young = new Map();
    for (const path of changed) {
      const facts = files.get(path) ?? UNKNOWN;
      const seen = earlier.get(path);
      const since = seen?.facts === facts ? seen.since : to;
      if (parseFacts(facts).changedAt < settledBefore || since < from - SETTLE_SECONDS)
        this.#known.set(path, facts);
      else this.#young.set(path, { facts, since });
    }
  }

  doubt(paths: string[]): void {
    for (const path of paths) this.#known.set(path, UNKNOWN);
  }
}

/** The paths that only one tree has, or that differ in their kind, or in a file's size or time. */
export function findDifferences(original: Files, copy: Files, { hasTimes }: { hasTimes: boolean }): string[] {
  const looksOf = (facts = ''): string => {
    const { type, size, modifiedAt } = parseFacts(facts);
    return type === 'f' ? `${size} ${hasTimes && modifiedAt}` : type;
  };
  return [
    ...[...original.keys()].filter((path) => looksOf(original.get(path)) !== looksOf(copy.get(path))),
    ...[...copy.keys()].filter((path) => !original.has(path)),
  ];
}
