import { closeSync, mkdirSync, openSync, realpathSync } from 'node:fs';
import { basename, dirname, isAbsolute, join, resolve } from 'node:path';
import { hasCode, Problem } from '../../base/errors.ts';
import { quote } from '../../base/text.ts';
import { mountAround, readMountTable } from '../../linux/mount-table.ts';

/** The path as the mount table spells it. Does not look at the target itself, which may be a dead mount. */
export function resolveTarget(path: string): string {
  if (!isAbsolute(path) || path.includes('\0'))
    throw new Problem('invalid', `the mount path ${quote(path)} is not absolute`);
  const target = resolve(path);
  try {
    return join(realpathSync(dirname(target)), basename(target));
  } catch (error) {
    if (hasCode(error, 'ENOENT')) return target;
    throw error;
  }
}

/** A mount that the host does not see would leave the pod writing to the node's own disk. */
export function requirePropagation(path: string): void {
  if (mountAround(readMountTable(), path)?.shared) return;
  throw new Problem(
    'unsupported',
    `mounts under ${path} would not reach the host: mount that directory into the agent with mountPropagation: Bidirectional. Is the kubelet's directory set right in the manifests?`,
  );
}

export function makeTarget(target: string, kind: 'directory' | 'file'): void {
  mkdirSync(kind === 'directory' ? target : dirname(target), { recursive: true, mode: 0o750 });
  if (kind === 'file') closeSync(openSync(target, 'a', 0o600));
}
