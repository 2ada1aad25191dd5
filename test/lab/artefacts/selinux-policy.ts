import { appendFile } from 'node:fs/promises';
import { execa } from 'execa';
import { unpackPackage } from './apt.ts';
import { ensureArtefact } from './cache.ts';
import { bootstrapDebian } from './debian-tree.ts';

// The policy of the nodes' own release has no types for containers.
const suite = 'trixie';
/** The newest format that Linux 6.1 loads. */
const version = 33;

/** Gives a folder with Debian's SELinux policy, as /etc/selinux/default has it. No rule is added or changed. */
export function ensureSelinuxPolicy(): Promise<string> {
  return ensureArtefact({
    name: 'selinux-policy',
    title: `Compiling the SELinux policy of Debian ${suite}`,
    inputs: { suite, version },
    async build(out, scratch) {
      const root = `${scratch}/root`;
      await bootstrapDebian(root, ['policycoreutils'], suite);
      await appendFile(`${root}/etc/selinux/semanage.conf`, `policy-version = ${version}\n`);
      const unpacked = `${scratch}/package`;
      await unpackPackage('selinux-policy-default', unpacked, scratch, suite);
      await execa('cp', ['--archive', ...['etc', 'usr', 'var'].map((name) => `${unpacked}/${name}`), root]);
      const install =
        'cd /usr/share/selinux/default && semodule -n -s default $(sed "s/.*/-i&.pp.bz2/" .modules)';
      await execa('chroot', [root, 'sh', '-c', install]);
      await execa('cp', ['--archive', `${root}/etc/selinux/default/.`, out]);
    },
  });
}
