import { readlinkSync } from 'node:fs';
import { dirname, isAbsolute, join } from 'node:path';
import { hasCode, Problem } from '../base/errors.ts';

const MAX_LINKS = 40;

/**
 * Where this process finds a path of the host, whose root it sees at `hostRoot`. The kernel would follow
 * an absolute link into our own root, so links are followed here. The path need not exist.
 */
export function resolveHostPath(hostRoot: string, path: string): string {
  const names = path.split('/');
  let resolved = '/';
  let links = 0;
  for (let name = names.shift(); name !== undefined; name = names.shift()) {
    const next = join(resolved, name);
    const target = next === '/' ? undefined : readLink(join(hostRoot, next));
    if (target === undefined) resolved = next;
    else if (++links > MAX_LINKS) throw new Problem('invalid', `the host's ${path} is a loop of links`);
    else {
      resolved = isAbsolute(target) ? '/' : dirname(next);
      names.unshift(...target.split('/'));
    }
  }
  return join(hostRoot, resolved);
}

function readLink(path: string): string | undefined {
  try {
    return readlinkSync(path);
  } catch (error) {
    if (hasCode(error, 'EINVAL', 'ENOENT', 'ENOTDIR')) return undefined;
    throw error;
  }
}
