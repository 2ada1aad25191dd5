const FIRST_WAIT_MS = 60_000;
const MAX_WAIT_MS = 1_800_000;
const FORGET_MS = 2 * MAX_WAIT_MS;

/** One mount that has stopped. */
export interface StoppedMount {
  nodeName: string;
  holderId: string;
  /** A directory volume has a mount on each of its nodes. */ isShared: boolean;
}

interface Replacement {
  holderIds: Map<string, string>;
  count: number;
  atMs: number;
}

/** Spaces out the replacements of a volume that stops again and again. */
export class ReplacementBackoff {
  readonly #last = new Map<string, Replacement>();

  /** How long to wait before the pods of this mount go. */
  remainingMs(pvName: string, mount: StoppedMount, nowMs: number): number {
    const last = this.#last.get(pvName);
    if (!last || isPartOf(last, mount)) return 0;
    return Math.max(0, last.atMs + Math.min(MAX_WAIT_MS, FIRST_WAIT_MS * 2 ** (last.count - 1)) - nowMs);
  }

  count(pvName: string, mount: StoppedMount, nowMs: number): void {
    for (const [name, { atMs }] of this.#last) if (nowMs - atMs > FORGET_MS) this.#last.delete(name);
    const last = this.#last.get(pvName);
    const current: Replacement =
      last && isPartOf(last, mount)
        ? last
        : { holderIds: new Map(), count: (last?.count ?? 0) + 1, atMs: nowMs };
    current.holderIds.set(mount.nodeName, mount.holderId);
    this.#last.set(pvName, current);
  }
}

/** The rest of a mount's pods never wait for the first, nor a directory volume's other nodes for the first node. */
function isPartOf({ holderIds }: Replacement, { nodeName, holderId, isShared }: StoppedMount): boolean {
  return holderIds.has(nodeName) ? holderIds.get(nodeName) === holderId : isShared;
}
