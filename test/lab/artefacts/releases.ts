import { execa } from 'execa';
import { checkoutDir } from '../host/paths.ts';
import { ensureArtefact } from './cache.ts';

export const releases = {
  /** Wrote format 1. */
  first: '4bda0fda2b39f66e98de4ab67244ec0cdb970c77',
  /** Added format 2 and snapshots. */
  latest: '1678f2f639fc5f989df2c33c51e40fc4ccce909d',
};

/** Gives a folder with the source of a release, out of this clone's history. */
export function ensureRelease(name: keyof typeof releases): Promise<string> {
  return ensureArtefact({
    name: `release-${name}`,
    title: `Unpacking the ${name} release`,
    inputs: releases[name],
    async build(out, scratch) {
      await execa('git', ['archive', `--output=${scratch}/source.tar`, releases[name]], { cwd: checkoutDir });
      await execa('tar', ['-xf', `${scratch}/source.tar`, '-C', out]);
    },
  });
}
