import type { KubernetesObject } from '@kubernetes/client-node';
import { KeyedQueue } from '../base/keyed-queue.ts';
import { backoffMs } from '../base/time.ts';
import { mirror, type Follower } from '../kube/follow.ts';

export interface Task {
  /** A task with the same id and revision as the one on file changes nothing. */
  revision: string;
  /** Tasks of one volume never overlap. */
  volume: string;
  /** Tasks that can be held up by the same thing, such as one share. No group delays another. */
  group: string;
  /** Reports its own failure; rejecting only asks for a retry. */
  run(signal: AbortSignal): Promise<void>;
}

interface Entry {
  task: Task;
  cancel: AbortController;
  failures: number;
  state: 'waiting' | 'active' | 'done';
  timer?: NodeJS.Timeout;
}

const GROUP_CONCURRENCY = 4;

/** Holds what each object needs, and works at it with backoff until it succeeds or is withdrawn. */
export class WorkQueue {
  readonly #entries = new Map<string, Entry>();
  readonly #volumes = new KeyedQueue();
  readonly #groups = new KeyedQueue(GROUP_CONCURRENCY);
  readonly #retry: { firstMs: number; maxMs: number };
  #isPaused = true;

  constructor(retry = { firstMs: 1000, maxMs: 30_000 }) {
    this.#retry = retry;
  }

  /** Files, replaces or withdraws an object's task. A task that is replaced is told to stop. */
  set(id: string, task: Task | undefined): void {
    const entry = this.#entries.get(id);
    if (entry && entry.task.revision === task?.revision) {
      entry.task = task;
      return;
    }
    if (entry?.state !== 'done') entry?.cancel.abort();
    clearTimeout(entry?.timer);
    this.#entries.delete(id);
    if (!task) return;
    const fresh: Entry = { task, cancel: new AbortController(), failures: 0, state: 'waiting' };
    this.#entries.set(id, fresh);
    this.#start(fresh);
  }

  /** Keeps on file the task that each object of a watch needs. */
  follower<T extends KubernetesObject>(taskOf: (object: T) => Task | undefined): Follower<T> {
    const tasks = new Map<string, Task>();
    return mirror(tasks, taskOf, (uid) => this.set(uid, tasks.get(uid)));
  }

  revisionOf(id: string): string | undefined {
    return this.#entries.get(id)?.task.revision;
  }

  ids(): string[] {
    return [...this.#entries.keys()];
  }

  /** Tasks that are not done, and how many of them have failed so far. */
  depth(): { pending: number; failing: number } {
    const pending = [...this.#entries.values()].filter(({ state }) => state !== 'done');
    return { pending: pending.length, failing: pending.filter(({ failures }) => failures > 0).length };
  }

  /** While paused nothing starts. Resuming looks at everything again. */
  setPaused(isPaused: boolean): void {
    this.#isPaused = isPaused;
    this.resync();
  }

  /** Runs every task again whose object still seems to need it. */
  resync(): void {
    for (const entry of this.#entries.values()) this.#start(entry);
  }

  /** Stops all work, and resolves when the tasks under way have ended. */
  async stop(): Promise<void> {
    this.#isPaused = true;
    for (const id of this.ids()) this.set(id, undefined);
    await this.#volumes.onIdle();
  }

  #start(entry: Entry): void {
    if (this.#isPaused || entry.state === 'active') return;
    clearTimeout(entry.timer);
    entry.state = 'active';
    const { volume, group } = entry.task;
    void this.#volumes.run(volume, () => this.#groups.run(group, () => this.#attempt(entry)));
  }

  async #attempt(entry: Entry): Promise<void> {
    const { signal } = entry.cancel;
    if (signal.aborted || this.#isPaused) {
      entry.state = 'waiting';
      return;
    }
    try {
      await entry.task.run(signal);
      Object.assign(entry, { state: 'done', failures: 0 });
    } catch {
      entry.state = 'waiting';
      if (signal.aborted) return;
      const waitMs = backoffMs(++entry.failures, this.#retry.firstMs, this.#retry.maxMs);
      entry.timer = setTimeout(() => this.#start(entry), waitMs);
    }
  }
}
