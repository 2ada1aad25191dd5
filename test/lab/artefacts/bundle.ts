import { symlink } from 'node:fs/promises';
import { execa } from 'execa';
import { digest, putFiles, readTree } from '../host/files.ts';
import { checkoutDir } from '../host/paths.ts';
import { ensureArtefact } from './cache.ts';

/** Gives a folder with what `npm run build` makes of a checkout, built on this checkout's npm packages. */
export async function ensureBundle(checkout = checkoutDir): Promise<string> {
  const files = await readTree(checkout, ['package.json', 'scripts/build.mjs', 'src', 'tsconfig.json']);
  return ensureArtefact({
    name: `bundle-${digest(checkout)}`,
    title: 'Bundling loopnas',
    inputs: [files, await readTree(checkoutDir, ['package-lock.json'])],
    async build(out, scratch) {
      await putFiles(scratch, files);
      await symlink(`${checkoutDir}/node_modules`, `${scratch}/node_modules`);
      await execa('node', ['scripts/build.mjs'], { cwd: scratch });
      await execa('cp', ['--archive', `${scratch}/dist/.`, out]);
    },
  });
}
