const FIRST_WAIT_MS = 60_000;
const MAX_WAIT_MS = 1_800_000;
const FORGET_MS = 2 * MAX_WAIT_MS;

/** Spaces out the replacements of a volume that stops again and again. */
export class ReplacementBackoff {
  readonly #last = new Map<string, { holderId: string; count: number; atMs: number }>();

  /** How long to wait before the pods of this mount go. The rest of a mount's pods never wait for the first. */
  remainingMs(pvName: string, holderId: string, nowMs: number): number {
    const last = this.#last.get(pvName);
    if (!last || last.holderId === holderId) return 0;
    return Math.max(0, last.atMs + Math.min(MAX_WAIT_MS, FIRST_WAIT_MS * 2 ** (last.count - 1)) - nowMs);
  }

  count(pvName: string, holderId: string, nowMs: number): void {
    for (const [name, { atMs }] of this.#last) if (nowMs - atMs > FORGET_MS) this.#last.delete(name);
    const last = this.#last.get(pvName);
    if (last?.holderId !== holderId)
      this.#last.set(pvName, { holderId, count: (last?.count ?? 0) + 1, atMs: nowMs });
  }
}
