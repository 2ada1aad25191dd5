import { existsSync } from 'node:fs';
import { mkdir, readdir, rename, rm } from 'node:fs/promises';
import path from 'node:path';
import { execa } from 'execa';
import type { KernelSeries } from '../settings.ts';
import { listDependencies, suite, unpackPackage } from './apt.ts';
import { artefactPath, ensureArtefact, type Recipe } from './cache.ts';

const origins: Record<KernelSeries, { metapackage: string; from: string }> = {
  '6.1': { metapackage: 'linux-image-amd64', from: suite },
  '6.12': { metapackage: 'linux-image-6.12-amd64', from: suite },
  newest: { metapackage: 'linux-image-amd64', from: 'trixie-backports' },
};

// Most of a kernel package drives hardware that QEMU does not give us. dm-multipath needs the SCSI core.
const unusedModules =
  /^(sound|drivers\/(?!(block|virtio|md|net|char|scsi)$)[^/]+|drivers\/scsi\/(?!scsi_(mod|common)\.)[^/]+|drivers\/net\/(ethernet|wireless))$/;

/** Holds `vmlinuz`, `config` and `root/lib/modules`. */
export function kernelDir(series: KernelSeries): string {
  return artefactPath(recipeFor(series));
}

export function ensureKernel(series: KernelSeries): Promise<string> {
  return ensureArtefact(recipeFor(series));
}

/** Gives the files of some modules and of those they need, in the order to load them. One that is built in, or that this kernel lacks, is left out. */
export async function findModules(kernel: string, names: string[]): Promise<string[]> {
  const root = `${kernel}/root`;
  const [release = ''] = await readdir(`${root}/lib/modules`);
  const query = [
    '--quiet',
    '--config=/dev/null',
    '--dirname',
    root,
    '--set-version',
    release,
    '--show-depends',
  ];
  const { stdout } = await execa('modprobe', [...query, '--all', ...names], { reject: false });
  return [...new Set(stdout.match(/(?<=^insmod ).*\.ko/gm))];
}

function recipeFor(series: KernelSeries): Recipe {
  return {
    name: `kernel-${series}`,
    title: series === 'newest' ? "Fetching Debian's newest Linux" : `Fetching Linux ${series}`,
    inputs: [origins[series], unusedModules.source],
    async build(out, scratch) {
      const tree = `${scratch}/package`;
      const release = await unpackKernel(series, tree, scratch);
      const modules = `${out}/root/lib/modules/${release}`;
      await mkdir(path.dirname(modules), { recursive: true });
      await rename(
        firstPresent(`${tree}/usr/lib/modules/${release}`, `${tree}/lib/modules/${release}`),
        modules,
      );
      for (const name of ['vmlinuz', 'config'])
        await rename(firstPresent(`${modules}/${name}`, `${tree}/boot/${name}-${release}`), `${out}/${name}`);
      for (const entry of await readdir(`${modules}/kernel`, { recursive: true })) {
        if (unusedModules.test(entry)) await rm(`${modules}/kernel/${entry}`, { recursive: true });
      }
      // Decompressing is far quicker here, once, than under emulation at each boot.
      await execa('find', [modules, '-name', '*.ko.xz', '-exec', 'unxz', '{}', '+']);
      await execa('depmod', ['--basedir', `${out}/root`, release]);
    },
  };
}

/** Gives the kernel's release. Debian has split the newer ones into several packages. */
async function unpackKernel(series: KernelSeries, tree: string, scratch: string): Promise<string> {
  const { metapackage, from } = origins[series];
  const image = (await listDependencies(metapackage, from)).find((name) => /^linux-image-\d/.test(name));
  if (image === undefined) throw new Error(`Expected the package ${metapackage} to depend on a kernel.`);
  const release = image.replace('linux-image-', '');
  const parts = (await listDependencies(image, from)).filter((name) => name.endsWith(release));
  for (const name of new Set([image, ...parts])) await unpackPackage(name, tree, scratch, from);
  return release;
}

function firstPresent(preferred: string, fallback: string): string {
  return existsSync(preferred) ? preferred : fallback;
}
