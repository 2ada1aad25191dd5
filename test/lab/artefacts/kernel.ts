import { copyFile, mkdir, readdir, rename, rm } from 'node:fs/promises';
import path from 'node:path';
import { execa } from 'execa';
import { resolveMetapackage, unpackPackage } from './apt.ts';
import { artefactPath, ensureArtefact, type Recipe } from './cache.ts';

export type KernelSeries = '6.1' | '6.12';

const metapackages: Record<KernelSeries, string> = {
  '6.1': 'linux-image-amd64',
  '6.12': 'linux-image-6.12-amd64',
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

/** Gives the files of some modules and of those they need, in the order to load them. */
export async function findModules(series: KernelSeries, names: string[]): Promise<string[]> {
  const root = `${kernelDir(series)}/root`;
  const [release = ''] = await readdir(`${root}/lib/modules`);
  const query = ['--config=/dev/null', '--dirname', root, '--set-version', release, '--show-depends'];
  const { stdout } = await execa('modprobe', [...query, '--all', ...names]);
  return [...new Set(stdout.match(/(?<=^insmod ).*\.ko/gm))];
}

function recipeFor(series: KernelSeries): Recipe {
  return {
    name: `kernel-${series}`,
    title: `Fetching Linux ${series}`,
    inputs: [metapackages[series], unusedModules.source],
    async build(out, scratch) {
      const name = await resolveMetapackage(metapackages[series]);
      const release = name.replace('linux-image-', '');
      await unpackPackage(name, `${scratch}/package`, scratch);
      await copyFile(`${scratch}/package/boot/vmlinuz-${release}`, `${out}/vmlinuz`);
      await copyFile(`${scratch}/package/boot/config-${release}`, `${out}/config`);

      const modules = `${out}/root/lib/modules/${release}`;
      await mkdir(path.dirname(modules), { recursive: true });
      await rename(`${scratch}/package/lib/modules/${release}`, modules);
      for (const entry of await readdir(`${modules}/kernel`, { recursive: true })) {
        if (unusedModules.test(entry)) await rm(`${modules}/kernel/${entry}`, { recursive: true });
      }
      // Decompressing is far quicker here, once, than under emulation at each boot.
      await execa('find', [modules, '-name', '*.ko.xz', '-exec', 'unxz', '{}', '+']);
      await execa('depmod', ['--basedir', `${out}/root`, release]);
    },
  };
}
