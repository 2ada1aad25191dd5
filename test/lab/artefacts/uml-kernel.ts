import { mkdir, readdir, rename } from 'node:fs/promises';
import { execa } from 'execa';
import type { KernelSeries } from '../settings.ts';
import { suite, unpackPackage } from './apt.ts';
import { artefactPath, ensureArtefact, type Recipe } from './cache.ts';

const suites: Partial<Record<KernelSeries, string>> = { '6.1': suite, '6.12': 'trixie' };

/** Holds `vmlinuz`, which here is a program, and `root/lib/modules`. */
export function umlKernelDir(series: KernelSeries): string {
  return artefactPath(recipeFor(series));
}

export function ensureUmlKernel(series: KernelSeries): Promise<string> {
  return ensureArtefact(recipeFor(series));
}

function recipeFor(series: KernelSeries): Recipe {
  const from = suites[series];
  if (!from) throw new Error(`The lab has no User-Mode Linux for the kernel "${series}".`);
  return {
    name: `uml-${series}`,
    title: `Fetching User-Mode Linux ${series}`,
    inputs: { from },
    async build(out, scratch) {
      const tree = `${scratch}/package`;
      await unpackPackage('user-mode-linux', tree, scratch, from);
      await rename(`${tree}/usr/bin/linux.uml`, `${out}/vmlinuz`);
      await mkdir(`${out}/root/lib`, { recursive: true });
      await rename(`${tree}/usr/lib/uml/modules`, `${out}/root/lib/modules`);
      if (from === suite) return;

      // A later release's program needs that release's libc.
      await unpackPackage('libc6', `${scratch}/libc`, scratch, from);
      await rename(`${scratch}/libc/usr/lib/x86_64-linux-gnu`, `${out}/libc`);
      const libc = `${umlKernelDir(series)}/libc`;
      const loader = (await readdir(`${out}/libc`)).find((name) => name.startsWith('ld-linux'));
      await execa('patchelf', [
        '--set-interpreter',
        `${libc}/${loader}`,
        '--set-rpath',
        libc,
        `${out}/vmlinuz`,
      ]);
    },
  };
}
