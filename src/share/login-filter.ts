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
// On a soft mount, a refusal that takes too long passes for an absent server.
const PER_SECOND = { hard: 1, soft: 5 };

/** Keeps the nftables rules against failed logins in step with a process's share mounts. */
export class LoginFilter {
  readonly #table: NftTable;
  readonly #listMounts: () => MountLogin[];

  readonly #changes = new PQueue({ concurrency: 1 });
  #applied: { logins: MountLogin[]; atMs: number } | undefined;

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
        warnOnce(`nothing limits the kernel's logins after a change of password: ${messageOf(error)}`),
      );
  }

  async #apply(): Promise<void> {
    const [logins, earlier] = [this.#listMounts(), this.#applied];
    if (earlier && isDeepStrictEqual(earlier.logins, logins) && performance.now() - earlier.atMs < REFRESH_MS)
      return;
    this.#applied = { logins, atMs: performance.now() };
    if (logins.length === 0) return this.#table.remove();
    const connections = await readLogins();
    const mounts = logins.map(({ key, loginId, connectionId = '', ...rest }) => ({
      ...rest,
      id: key.slice(0, 16),
      loginId: loginId.slice(0, 16),
      sessionId: connections.get(connectionId)?.sessionId,
      isNew: earlier?.logins.every((one) => one.key !== key),
    }));
    const perSecond = PER_SECOND[(await probeCifsClient()).neverGivesUp ? 'soft' : 'hard'];
    await this.#table.load(loginRules(this.#table.name, mounts, perSecond, this.#table.lastRules()));
  }
}
