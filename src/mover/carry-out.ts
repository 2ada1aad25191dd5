import { NoRepository } from '../backup/failures.ts';
import { forget, prune } from '../backup/prune.ts';
import { parseRepository } from '../backup/repository.ts';
import { withRestic, type Restic } from '../backup/restic.ts';
import { backUp } from './back-up.ts';
import type { Mover } from './context.ts';
import { copy } from './copy/copy.ts';
import { survey } from './copy/survey.ts';
import type { Order, ResultOf, Task } from './order.ts';
import { restore } from './restore.ts';

export async function carryOut(mover: Mover, order: Order): Promise<ResultOf<Task>> {
  if (order.task === 'survey') return survey(mover, order);
  if (order.task === 'copy') return { workId: await copy(mover, order) };
  const repository = parseRepository(order.repository);
  return withRestic(
    { store: mover.store, repository, create: order.task === 'init' },
    async (restic): Promise<ResultOf<Task>> => {
      if (order.task === 'init') return { isNew: await initialise(mover, restic) };
      if (order.task === 'backup') return backUp(mover, restic, order);
      if (order.task === 'restore') return { workId: await restore(mover, restic, order) };
      return { isAppendOnly: !(await pruneAll(mover, restic, order.ids)) };
    },
  );
}

async function initialise({ progress: { signal } }: Mover, restic: Restic): Promise<boolean> {
  try {
    await restic.run(['cat', 'config'], { signal });
    return false;
  } catch (error) {
    if (!(error instanceof NoRepository)) throw error;
  }
  // It writes a key and then the config. Stopping it in between would leave a repository that nothing can finish.
  await restic.run(['init'], { signal: new AbortController().signal });
  return true;
}

async function pruneAll({ lockAs, progress }: Mover, restic: Restic, ids: string[]): Promise<boolean> {
  const call = { signal: progress.signal, lockAs };
  progress.report('pruning');
  if (
    ids.length > 0 &&
    !(await forget(
      restic,
      ids.map((id) => ({ id })),
      call,
    ))
  )
    return false;
  await prune(restic, call);
  return true;
}
