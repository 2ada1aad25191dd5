import { randomBytes } from 'node:crypto';
import { statfs } from 'node:fs/promises';
import { hasCode, isProblem, messageOf } from '../../base/errors.ts';
import { mountAt, type MountEntry } from '../../linux/mount-table.ts';
import { LOGIN_REFUSALS } from '../../share/login-guard.ts';
import { queueOf } from '../../share/queue.ts';
import { startChore } from '../background/chores.ts';
import type { AgentNode } from '../node.ts';
import { HEALTHY, type Condition } from './condition.ts';
import { loginRefused } from './fault.ts';
import { userAt, type StoppedVolume } from './stop-report.ts';
import { confirmedStop, judge, type Verdict } from './verdict.ts';
import type { MountedVolume } from './volume-report.ts';

/** Watches the share mounts of directory volumes. Of all faults, only a refused login leaves one dead for good. */
export class DirectoryMonitor {
  readonly #node: AgentNode;
  /** By the key of the share mount. */
  readonly #verdicts = new Map<string, Verdict & { stopId: string }>();

  constructor(node: AgentNode) {
    this.#node = node;
  }

  /** Unless a look `isDue`, only the mounts that were unwell are asked. */
  examineAll(table: MountEntry[], isDue: boolean): void {
    const { hostMounts } = this.#node;
    const keys = hostMounts.keys().filter((key) => hostMounts.bindsOf(key, table).length > 0);
    for (const key of this.#verdicts.keys()) if (!keys.includes(key)) this.#verdicts.delete(key);
    for (const key of keys) {
      const mount = mountAt(table, hostMounts.pathOf(key));
      if (!mount) continue;
      startChore(`examining the share mount ${key}`, async () => {
        const before = this.#verdicts.get(key);
        if (!isDue && (before?.condition ?? HEALTHY).state === 'healthy') return;
        const verdict = judge(before, await this.#examine(key, mount));
        const stopId = before && confirmedStop(before) ? before.stopId : randomBytes(8).toString('hex');
        this.#verdicts.set(key, { ...verdict, stopId });
        if (confirmedStop(verdict)) await hostMounts.shutDown(key);
      });
    }
  }

  stopped(table: MountEntry[]): StoppedVolume[] {
    const volumes = new Map<string, StoppedVolume>();
    for (const [key, verdict] of this.#verdicts) {
      const stop = confirmedStop(verdict);
      if (!stop) continue;
      for (const user of this.#node.hostMounts
        .bindsOf(key, table)
        .flatMap(({ path }) => userAt(path) ?? [])) {
        const holderId = `${verdict.stopId}-${user.volumeName}`;
        const users = [...(volumes.get(holderId)?.users ?? []), user];
        volumes.set(holderId, { holderId, cause: stop.cause, message: stop.message, users });
      }
    }
    return [...volumes.values()];
  }

  /** One for each pod that has a directory volume. */
  mounted(table: MountEntry[]): MountedVolume[] {
    const { hostMounts } = this.#node;
    return hostMounts.keys().flatMap((key) => {
      const { state, message } = this.#verdicts.get(key)?.condition ?? HEALTHY;
      const users = hostMounts.bindsOf(key, table).flatMap(({ path }) => userAt(path) ?? []);
      return users.map((user) => ({ users: [user], state, message }));
    });
  }

  async #examine(key: string, { path, source }: MountEntry): Promise<Condition> {
    const { hostMounts, passwords, pool } = this.#node;
    if (hostMounts.has(key, 'shut-down')) return loginRefused(source);
    const ask = (): Promise<unknown> => pool.known(key)?.ping() ?? queueOf(source)(() => statfs(path));
    try {
      await passwords.withNewest(key, ask);
    } catch (error) {
      if (hasCode(error, ...LOGIN_REFUSALS)) return loginRefused(source);
      if (isProblem(error, 'unreachable')) return { state: 'away', message: messageOf(error) };
    }
    return HEALTHY;
  }
}
