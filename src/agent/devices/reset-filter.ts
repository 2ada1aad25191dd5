import { createHash } from 'node:crypto';
import { join } from 'node:path';
import PQueue from 'p-queue';
import { messageOf } from '../../base/errors.ts';
import { warnOnce } from '../../base/log.ts';
import { probeCifsClient } from '../../linux/cifs-client.ts';
import { connectionOf, listCifsConnections } from '../../linux/cifs-connections.ts';
import { NftTable } from '../../linux/nftables.ts';
import { resetRules } from '../../linux/reset-rules.ts';
import type { Share } from '../../share/share.ts';
import type { Attachment, AttachmentRecords } from './attachments.ts';

// A reload of the host's firewall may remove every table.
const REFRESH_MS = 60_000;

/** Keeps the node's nftables rules against failed sends in step with the volumes that are attached for writing. */
export class ResetFilter {
  readonly #attachments: AttachmentRecords;
  readonly #isEnabled: boolean;
  readonly #table: NftTable;
  readonly #changes = new PQueue({ concurrency: 1 });
  #applied: { connections: string; atMs: number } | undefined;

  constructor(attachments: AttachmentRecords, runDir: string, isEnabled: boolean) {
    this.#attachments = attachments;
    this.#isEnabled = isEnabled;
    this.#table = new NftTable(tableNameOf(runDir), join(runDir, 'reset-filter.nft'));
  }

  /** What a writer's record needs for its connection to be covered. Undefined where the kernel needs no filter. */
  async identify(share: Share, shareKey: string): Promise<Attachment['connection']> {
    if (!this.#isEnabled || !(await probeCifsClient()).dropsFailedSend) return undefined;
    const known = this.#attachments.all().find((other) => other.shareKey === shareKey && other.connection);
    if (known) return known.connection;
    const find = (): ReturnType<typeof connectionOf> => share.run(() => connectionOf(share.localPath('')));
    // A reconnect hides the connection for a moment, and nothing asks again once the volume is mounted.
    const found = await find()
      .then((first) => first ?? find())
      .catch(warnUncovered);
    return found && { clientGuid: found.clientGuid, port: share.source.port ?? 445 };
  }

  /** Never fails: without the rules no data is lost, though a reset can stop a volume. */
  async update(): Promise<void> {
    await this.#changes.add(() => this.#apply()).catch(warnUncovered);
  }

  async #apply(): Promise<void> {
    const all = this.#isEnabled ? this.#attachments.all().flatMap(({ connection }) => connection ?? []) : [];
    const wanted = new Map(all.map((connection) => [connection.clientGuid, connection]));
    const connections = [...wanted.keys()].sort().join();
    if (this.#applied?.connections === connections && performance.now() - this.#applied.atMs < REFRESH_MS)
      return;
    this.#applied = { connections, atMs: performance.now() };
    if (wanted.size > 0) {
      const open = await listCifsConnections();
      const filtered = [...wanted.values()].map((connection) => ({
        ...open.find(({ clientGuid }) => clientGuid === connection.clientGuid),
        ...connection,
      }));
      await this.#table.load(resetRules(this.#table.name, filtered));
    } else await this.#table.remove();
  }
}

/** Agents with different run directories keep their rules apart. */
export function tableNameOf(runDir: string): string {
  return `loopnas_${createHash('sha256').update(runDir).digest('hex').slice(0, 8)}`;
}

function warnUncovered(error: unknown): undefined {
  warnOnce(
    `the reset filter does not work, so a server's restart can stop a busy volume: ${messageOf(error)}`,
  );
}
