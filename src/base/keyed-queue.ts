import PQueue from 'p-queue';

/** One queue for each key, so that work stuck under one key delays no other. */
export class KeyedQueue {
  readonly #queues = new Map<string, PQueue>();
  readonly #concurrency: number;

  constructor(concurrency = 1) {
    this.#concurrency = concurrency;
  }

  run<T>(key: string, task: () => Promise<T>): Promise<T> {
    let queue = this.#queues.get(key);
    if (!queue) {
      queue = new PQueue({ concurrency: this.#concurrency });
      queue.once('idle', () => this.#queues.delete(key));
      this.#queues.set(key, queue);
    }
    return queue.add(task);
  }

  isBusy(key: string): boolean {
    return this.#queues.has(key);
  }

  /** Tasks that are running or waiting. */
  depth(): number {
    return [...this.#queues.values()].reduce((sum, queue) => sum + queue.size + queue.pending, 0);
  }

  async onIdle(): Promise<void> {
    await Promise.all([...this.#queues.values()].map((queue) => queue.onIdle()));
  }
}
