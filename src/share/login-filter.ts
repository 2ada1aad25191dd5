import { isDeepStrictEqual } from 'node:util';
import PQueue from 'p-queue';
import { messageOf } from '../base/errors.ts';
import { warnOnce } from '../base/log.ts';
import { probeCifsClient } from '../linux/cifs-client.ts';
import { readLogins } from '../linux/cifs-connections.ts';
import { loginRules } from '../linux/login-rules.ts';
import { NftTable } from '../linux/nftables.ts';
import type { MountLogin } from './mount-store.ts';

const ROUND_MS = 2000;
// A reload of the host's firewall may remove every table.
const REFRESH_MS = 300_000;
// A mount that reconnects before the rules know its session is lost to them, so a new one's is read again.
const YOUNG_MS = 30_000;
// The kernel goes on logging in for some seconds after an unmount.
const LINGER_MS = 15_000;
// On a soft mount, a refusal that takes too long passes for an absent server.
const PER_SECOND = { hard: 1, soft: 5 };

/** Keeps the nftables rules against failed logins in step with a process's share mounts. */
export class LoginFilter {
  readonly #table: NftTable;
  readonly #listMounts: () => MountLogin[];

  readonly #changes = new PQueue({ concurrency: 1 });
  readonly #known = new Map<string, { login: MountLogin; sinceMs: number; seenMs: number }>();
  #applied: { logins: MountLogin[]; sessionIds: (string | undefined)[]; atMs: number } | undefined;

  /** With no mounts, it removes what an earlier process left. */
  constructor(table: NftTable, listMounts: () => MountLogin[]) {
    this.#table = table;
    this.#listMounts = listMounts;
  }

  start(): void {
    const round = (): void => void this.update().finally(() => setTimeout(round, ROUND_MS).unref());
    round();
  }

  /** Never fails: without the rules no data is lost. */
  async update(): Promise<void> {
    await this.#changes
      .add(() => this.#apply())
      .catch((error: unknown) =>
        warnOnce(`nothing limits the kernel's logins after a change of password: ${reasonOf(error)}`),
      );
  }

  async #apply(): Promise<void> {
    const nowMs = performance.now();
    const fresh = this.#takeStock(nowMs);
    const known = [...this.#known.values()];
    const isYoung = known.some(({ sinceMs }) => nowMs - sinceMs < YOUNG_MS);
    const logins = known.map(({ login }) => login);
    const earlier = this.#applied;
    const isSame =
      fresh.size === 0 &&
      earlier &&
      isDeepStrictEqual(earlier.logins, logins) &&
      nowMs - earlier.atMs < REFRESH_MS;
    if (isSame && !isYoung) return;
    const connections = logins.length > 0 ? await readLogins() : undefined;
    const sessionIds = logins.map(({ connectionId = '' }) => connections?.get(connectionId)?.sessionId);
    if (isSame && isDeepStrictEqual(earlier.sessionIds, sessionIds)) return;
    this.#applied = { logins, sessionIds, atMs: nowMs };
    if (logins.length === 0) return this.#table.remove();
    const mounts = logins.map(({ key, loginId, port, mayFailWrites }, index) => ({
      ...{ id: key.slice(0, 16), loginId: loginId.slice(0, 16), port, mayFailWrites },
      sessionId: sessionIds[index],
      isNew: Boolean(earlier) && fresh.has(key),
    }));
    const perSecond = PER_SECOND[(await probeCifsClient()).neverGivesUp ? 'soft' : 'hard'];
    await this.#table.load(loginRules(this.#table.name, mounts, perSecond, this.#table.lastRules()));
  }

  /** Gives the keys of the mounts that have been made since the last time. */
  #takeStock(nowMs: number): Set<string> {
    const fresh = new Set<string>();
    for (const login of this.#listMounts()) {
      const before = this.#known.get(login.key);
      const isSame = before && before.login.connectionId === login.connectionId;
      if (!isSame) fresh.add(login.key);
      this.#known.set(login.key, { login, sinceMs: isSame ? before.sinceMs : nowMs, seenMs: nowMs });
    }
    for (const [key, { seenMs }] of this.#known) if (nowMs - seenMs > LINGER_MS) this.#known.delete(key);
    return fresh;
  }
}

/** nft quotes the rules, which differ each time. */
function reasonOf(error: unknown): string {
  return /Error: (.*)/.exec(messageOf(error))?.[1] ?? messageOf(error);
}
