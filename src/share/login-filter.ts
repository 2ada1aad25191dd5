import { messageOf } from '../base/errors.ts';
import { warnOnce } from '../base/log.ts';
import { probeCifsClient } from '../linux/cifs-client.ts';
import { loginRules } from '../linux/login-rules.ts';
import { NftTable } from '../linux/nftables.ts';
import type { MountedServer } from './mount-store.ts';

const ROUND_MS = 2000;
// A reload of the host's firewall may remove every table.
const REFRESH_MS = 300_000;
// On a soft mount, a refusal that takes too long passes for an absent server.
const PER_SECOND = { hard: 1, soft: 5 };

/**
 * The kernel repeats a refused login without a pause while a write waits. This slows that down for as
 * long as there are share mounts. With no servers it removes what an earlier process left.
 */
export function limitLogins(table: NftTable, listServers: () => MountedServer[]): void {
  let applied: { ports: string; atMs: number } | undefined;
  async function update(): Promise<void> {
    const ports = [...new Set(listServers().map(({ port }) => port))].sort();
    if (applied?.ports === ports.join() && performance.now() - applied.atMs < REFRESH_MS) return;
    applied = { ports: ports.join(), atMs: performance.now() };
    if (ports.length === 0) return table.remove();
    const { neverGivesUp } = await probeCifsClient();
    await table.load(loginRules(table.name, ports, PER_SECOND[neverGivesUp ? 'soft' : 'hard']));
  }
  const warn = (error: unknown): void =>
    warnOnce(`nothing limits the kernel's logins after a change of password: ${messageOf(error)}`);
  const round = (): void =>
    void update()
      .catch(warn)
      .finally(() => setTimeout(round, ROUND_MS).unref());
  round();
}
