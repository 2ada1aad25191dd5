import { appendFile } from 'node:fs/promises';
import { execa } from 'execa';

/** Gives the files under `root` the SELinux labels that the policy has for them on a node. */
export async function labelFiles(nodeTree: string, policy: string, root: string): Promise<void> {
  const contexts = `${policy}/contexts/files/file_contexts`;
  await execa(`${nodeTree}/usr/sbin/setfiles`, ['-F', '-m', '-r', root, contexts, root]);
}

/** Makes the file if it is missing. */
export async function labelFile(path: string, type: string): Promise<void> {
  await appendFile(path, '');
  await execa('setfattr', ['-n', 'security.selinux', '-v', `system_u:object_r:${type}:s0`, path]);
}
