import { existsSync } from 'node:fs';
import { chmod, mkdir, mkdtemp, rename, rm } from 'node:fs/promises';
import { digest, listIfPresent } from '../host/files.ts';
import { withLock } from '../host/lock.ts';
import { cachePath } from '../host/paths.ts';
import { step } from '../host/progress.ts';

export interface Recipe {
  name: string;
  title: string;
  /** All that decides the result. Put a `revision` in it when only the build's code changes. */
  inputs: unknown;
  /** Fills `out`. Both folders start empty, and `scratch` is removed afterwards. */
  build: (out: string, scratch: string) => Promise<void>;
}

export function artefactPath({ name, inputs }: Pick<Recipe, 'name' | 'inputs'>): string {
  return cachePath('artefacts', name, digest(inputs));
}

/** Gives the folder that a recipe makes, building it if need be. Of several labs that want it, one builds. */
export async function ensureArtefact(recipe: Recipe): Promise<string> {
  const folder = artefactPath(recipe);
  if (existsSync(folder)) return folder;
  await withLock(`artefact-${recipe.name}`, async () => {
    if (!existsSync(folder)) await step(recipe.title, () => publish(recipe, folder));
  });
  return folder;
}

async function publish(recipe: Recipe, folder: string): Promise<void> {
  const parent = cachePath('artefacts', recipe.name);
  await mkdir(parent, { recursive: true });
  const draft = await mkdtemp(`${parent}/draft-`);
  // apt downloads as a user of its own.
  await chmod(draft, 0o755);
  await Promise.all([mkdir(`${draft}/out`), mkdir(`${draft}/scratch`)]);
  await recipe.build(`${draft}/out`, `${draft}/scratch`);
  await rename(`${draft}/out`, folder);

  // Older versions go, and so do the drafts of killed runs. The rename unpublishes each at a stroke.
  for (const entry of await listIfPresent(parent)) {
    const stale = `${parent}/${entry}`;
    if (stale !== folder && stale !== draft) await rename(stale, `${draft}/${entry}`);
  }
  await rm(draft, { recursive: true, force: true });
}
