// A mover that copies a running volume does not know of pods. It and the controller talk by two empty files in its
// work folder: one says that the copy has caught up, and the other that the pods have stopped.
import { unless } from '../../base/errors.ts';
import type { Share } from '../../share/share.ts';
import type { VolumeRecord } from '../format/record.ts';
import { listWork, moverRootOf, type WorkFolder } from '../format/work-folder.ts';
import { stagingFor } from '../kinds/image/create.ts';

const [CAUGHT_UP, FINISH] = ['caught-up', 'finish'];

export function announceCaughtUp(folder: WorkFolder): Promise<void> {
  return put(folder, CAUGHT_UP);
}

/** The work folders in which a mover waits for its cue, or has got it. */
export async function listCaughtUp(share: Share, plan: VolumeRecord): Promise<WorkFolder[]> {
  const folders: WorkFolder[] = [];
  for (const { folder } of await listWork(share, moverRootOf(stagingFor(plan))))
    if (await has(folder, CAUGHT_UP)) folders.push(folder);
  return folders;
}

export function giveCue(folder: WorkFolder): Promise<void> {
  return put(folder, FINISH);
}

export function isCued(folder: WorkFolder): Promise<boolean> {
  return has(folder, FINISH);
}

export async function clearCues({ share, path }: WorkFolder): Promise<void> {
  for (const name of [CAUGHT_UP, FINISH]) await share.removeFile(`${path}/${name}`);
}

async function has({ share, path }: WorkFolder, name: string): Promise<boolean> {
  return ((await share.names(path)) ?? []).includes(name);
}

async function put(folder: WorkFolder, name: string): Promise<void> {
  if (!(await has(folder, name)))
    await unless(['EEXIST'], folder.share.writeText(`${folder.path}/${name}`, '', 'create'));
}
