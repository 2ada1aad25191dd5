// The nodes lack keyutils, since loopnas must do all but Kerberos without it.
import { rename } from 'node:fs/promises';
import { downloadPackage } from '../artefacts/apt.ts';
import { ensureArtefact } from '../artefacts/cache.ts';
import type { NodeName } from '../network/addresses.ts';
import { exec } from '../nodes/exec.ts';

export async function installKeyutils(node: NodeName): Promise<void> {
  const folder = await ensureArtefact({
    name: 'keyutils',
    title: 'Fetching keyutils',
    inputs: {},
    async build(out, scratch) {
      await rename(await downloadPackage('keyutils', scratch), `${out}/keyutils.deb`);
    },
  });
  await exec(node, ['sh', '-ec', 'cat >/tmp/keyutils.deb; dpkg --install /tmp/keyutils.deb; sync'], {
    inputFile: `${folder}/keyutils.deb`,
  });
}

export async function removeKeyutils(node: NodeName): Promise<void> {
  await exec(node, ['dpkg', '--purge', 'keyutils'], { stdin: 'ignore' });
}
