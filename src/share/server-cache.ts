// Samba copies in pieces of 64 KiB, and syncs each one if the target is open write-through. So a copy
// goes into the server's cache, and is flushed. A FLUSH also succeeds after a power cut that lost that
// cache, so it counts only over a connection that has lasted since before the copy.
import { lookup } from 'node:dns/promises';
import { messageOf } from '../base/errors.ts';
import { log } from '../base/log.ts';
import { countConnects } from '../linux/cifs-connections.ts';
import type { ShareAccess } from './access.ts';
import { connect } from './connect.ts';
import type { ShareMount } from './mount-store.ts';
import { isFromBreak } from './reconnects.ts';
import { Share } from './share.ts';

export class CacheLost extends Error {
  constructor() {
    super('the connection broke, and the server may have lost what it had not synced');
  }
}

/** A mount of its own, since the others send no FLUSH. */
export class ServerCache implements AsyncDisposable {
  readonly #mount: ShareMount;
  readonly #share: Share;
  readonly #connects: Map<string, number>;

  private constructor(mount: ShareMount, share: Share, connects: Map<string, number>) {
    this.#mount = mount;
    this.#share = share;
    this.#connects = connects;
  }

  /** Undefined where the loss of the cache could go unseen. */
  static async watch(access: ShareAccess): Promise<ServerCache | undefined> {
    try {
      if (await mayBeCluster((access.target ?? access.source).host)) return undefined;
      const earlier = await countConnects();
      const parameters = access.parameters.filter(([name]) => name !== 'nostrictsync');
      const mount = await connect({ ...access, parameters, isBehindLatch: false });
      // The kernel does not say which connection is this mount's, so all new ones are watched.
      const connects = new Map([...(await countConnects())].filter(([id]) => !earlier.has(id)));
      if (connects.size > 0) return new ServerCache(mount, new Share(access.source, mount.path), connects);
      await mount[Symbol.asyncDispose]();
    } catch (error) {
      log.info(`a copy is written through, since a second mount failed: ${messageOf(error)}`);
    }
    return undefined;
  }

  /** Puts on the server's disk all that any client has written to the file since `watch`, or fails with `CacheLost`. */
  async flush(path: string): Promise<void> {
    await using file = await this.#share.open(path, 'write');
    // The kernel does not open a file again for a FLUSH, so after a reconnect its handle is stale.
    await file
      .use((handle) => handle.sync())
      .catch((error: unknown) => {
        throw isFromBreak(error) ? new CacheLost() : error;
      });
    const left = [...(await countConnects())].filter(([id]) => this.#connects.has(id));
    if (left.length === 0 || left.some(([id, count]) => count !== this.#connects.get(id)))
      throw new CacheLost();
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.#share.run(() => this.#mount[Symbol.asyncDispose]());
  }
}

/** The writer could be on a machine that fails while ours does not. */
async function mayBeCluster(host: string): Promise<boolean> {
  const addresses = new Map((await lookup(host, { all: true })).map((one) => [one.address, one.family]));
  return new Set(addresses.values()).size < addresses.size;
}
