import { mkdirSync, realpathSync } from 'node:fs';
import { join } from 'node:path';
import { KeyedQueue } from '../base/keyed-queue.ts';
import { NftTable } from '../linux/nftables.ts';
import { LoginFilter } from '../share/login-filter.ts';
import { SharePool } from '../share/pool.ts';
import { queueOf, type ShareQueue } from '../share/queue.ts';
import type { Share } from '../share/share.ts';
import { parseSource, shareIdentity } from '../share/source.ts';
import type { Requester } from '../volume/fencing/lock.ts';
import { requirePropagation } from './calls/target.ts';
import { AttachmentRecords, type Attachment } from './devices/attachments.ts';
import { ResetFilter, tableNameOf } from './devices/reset-filter.ts';
import { NewPasswords } from './passwords.ts';
import { HostMounts } from './share-mounts.ts';

export interface NodeSettings {
  runDir: string;
  requester: Requester;
  /** How long a call from the kubelet may take. */
  deadlineMs: number;
  /** Lets the agent add nftables rules for its own connections, on kernels that need them. */
  filterResets: boolean;
  filterLogins: boolean;
  /** The file with the key to the Secrets that the controller seals. */
  sealKeyPath: string;
}

/** What the agent's operations share. All of it is rebuilt from the kernel and `runDir` at start. */
export class AgentNode {
  readonly settings: NodeSettings;
  readonly attachments: AttachmentRecords;
  readonly hostMounts: HostMounts;
  readonly pool: SharePool;
  readonly resetFilter: ResetFilter;
  readonly loginFilter: LoginFilter;
  readonly passwords: NewPasswords;
  /**
   * One call at a time for each mount path, and for each volume. A call that needs both enters `targets`
   * first, or two could deadlock.
   */
  readonly targets = new KeyedQueue();
  readonly volumes = new KeyedQueue();

  constructor(settings: NodeSettings) {
    mkdirSync(settings.runDir, { recursive: true, mode: 0o700 });
    const runDir = realpathSync(settings.runDir);
    requirePropagation(runDir);
    this.settings = { ...settings, runDir };
    this.attachments = new AttachmentRecords(runDir);
    this.hostMounts = new HostMounts(runDir);
    this.loginFilter = new LoginFilter(this.tableFor('logins'), () =>
      settings.filterLogins ? this.hostMounts.logins() : [],
    );
    this.passwords = new NewPasswords(this.hostMounts, this.loginFilter);
    this.pool = new SharePool(this.hostMounts);
    this.pool.onMounted = () => void this.loginFilter.update();
    this.resetFilter = new ResetFilter(this.attachments, runDir, settings.filterResets);
  }

  /** One of this agent's nftables tables. */
  tableFor(purpose: string): NftTable {
    const { runDir } = this.settings;
    return new NftTable(`${tableNameOf(runDir)}_${purpose}`, join(runDir, `${purpose}.nft`));
  }

  /**
   * The share that holds the attachment's image. Undefined if the attachment is disconnected, or someone has
   * unmounted the share.
   */
  shareOf(attachment: Attachment): Share | undefined {
    if (attachment.isDisconnected) return undefined;
    return this.pool.find(attachment.shareKey, parseSource(attachment.source));
  }

  /** For calls on the attachment's loop device and filesystem, which block as its share does. */
  queueOf(attachment: Attachment): ShareQueue {
    return queueOf(shareIdentity(parseSource(attachment.source)));
  }

  /** Starts to unmount the shares that no volume uses. It does not wait for that, since a server may be dead. */
  dropUnusedShares(): void {
    const keys = this.hostMounts.keys();
    this.passwords.forgetAllBut(keys);
    for (const key of keys) {
      const isNeeded = (): boolean =>
        this.attachments.all().some(({ shareKey, isDisconnected }) => shareKey === key && !isDisconnected) ||
        this.hostMounts.bindsOf(key).length > 0;
      void this.pool.release(key, isNeeded);
    }
  }
}
