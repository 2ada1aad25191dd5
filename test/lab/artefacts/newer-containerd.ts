import { rename } from 'node:fs/promises';
import { unpackPackage } from './apt.ts';
import { ensureArtefact } from './cache.ts';

const suite = 'trixie';

/**
 * Gives the containerd of Debian's newest release, for nodes that enforce SELinux. That of the nodes' own release follows
 * symbolic links as it relabels, which the policy forbids, and so starts no pod that has a Secret.
 */
export async function ensureNewerContainerd(): Promise<string> {
  const folder = await ensureArtefact({
    name: 'newer-containerd',
    title: `Fetching the containerd of Debian ${suite}`,
    inputs: { suite },
    async build(out, scratch) {
      await unpackPackage('containerd', `${scratch}/package`, scratch, suite);
      await rename(`${scratch}/package/usr/bin/containerd`, `${out}/containerd`);
    },
  });
  return `${folder}/containerd`;
}
