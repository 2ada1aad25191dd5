import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { hasCode } from '../base/errors.ts';
import { host } from './host-path.ts';
import { callNow } from './libc.ts';
import type { MountParameter } from './mount.ts';
import { mountAt, optionOf, readMountTable } from './mount-table.ts';

/** What any container may use, whatever its categories, in the policies of Red Hat and of Debian. */
const FOR_CONTAINERS = 'system_u:object_r:container_file_t:s0';

/** False on a host with no SELinux, or with a policy that has no such label. */
export function hasContainerLabel(): boolean {
  try {
    // The kernel takes only a label that is valid.
    writeFileSync(join(host.root, 'sys/fs/selinux/context'), FOR_CONTAINERS, { flag: 'r+' });
    return true;
  } catch (error) {
    if (hasCode(error, 'ENOENT', 'EINVAL', 'EROFS', 'EACCES', 'EPERM')) return false;
    throw error;
  }
}

/** Whether this process is in a container whose runtime has its SELinux support on. */
export function isLabelledByRuntime(): boolean {
  const root = mountAt(readMountTable(), '/');
  return Boolean(root && optionOf(root, 'context'));
}

/**
 * Opens a mount to confined pods, unless its parameters choose a label. `context` labels all files, and is for a share,
 * which stores no labels. `defcontext` labels those that have none, which a runtime may not be allowed to relabel.
 */
export function withContainerLabel(
  parameters: MountParameter[],
  option: 'context' | 'defcontext',
): MountParameter[] {
  const isChosen = parameters.some(([name]) => name === 'context' || name === 'defcontext');
  return isChosen || !hasContainerLabel() ? parameters : [...parameters, [option, FOR_CONTAINERS]];
}

/** Gives a folder, and so all that is later made in it, the label of the kubelet's own folder for plugins. */
export function labelForKubelet(folder: string): void {
  if (hasContainerLabel())
    callNow('setxattr', folder, 'security.selinux', FOR_CONTAINERS, FOR_CONTAINERS.length + 1, 0);
}
