import { messageOf } from '../base/errors.ts';
import { log } from '../base/log.ts';
import { checkWrites } from '../linux/file.ts';
import type { ShareQueue } from './queue.ts';

/**
 * Leaves an unmount nothing to write back. On Linux 6.1 an unmount that waits for a dead server
 * keeps every SMB mount on the host from reconnecting; a flush that waits for one harms nobody.
 */
export class Flushes {
  readonly #running = new Map<string, Promise<unknown>>();

  /** Returns at once if that mount has a flush under way. */
  async run(key: string, root: string, queue: ShareQueue): Promise<void> {
    if (this.#running.has(key)) return;
    const flush = queue(() => checkWrites(root))
      .catch((error: unknown) => log.debug(`could not flush a share: ${messageOf(error)}`))
      .finally(() => this.#running.delete(key));
    this.#running.set(key, flush);
    await flush;
  }

  underWay(key: string): Promise<unknown> | undefined {
    return this.#running.get(key);
  }
}
