import { once } from 'node:events';
import { mkdir } from 'node:fs/promises';
import { execa } from 'execa';
import { cachePath } from './paths.ts';

/** Runs `work` while no other process holds the lock of that name. It is not re-entrant. */
export async function withLock<T>(name: string, work: () => Promise<T>): Promise<T> {
  await mkdir(cachePath('locks'), { recursive: true });
  // `cat` echoes once it has the lock, and ends with our end of its pipe: even if we are killed.
  const holder = execa('flock', [cachePath('locks', name), 'cat']);
  holder.stdin.write('\n');
  await Promise.race([once(holder.stdout, 'data'), holder]);
  try {
    return await work();
  } finally {
    holder.stdin.end();
    await holder;
  }
}
