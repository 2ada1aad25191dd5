import { readlinkSync } from 'node:fs';
import { mkdir, readFile, rename, writeFile } from 'node:fs/promises';
import { dirname, isAbsolute, join } from 'node:path';
import { hasCode, Problem, unless } from '../base/errors.ts';

const MAX_LINKS = 40;

/** Where this process sees the host's root. */
export const host = { root: process.env.LOOPNAS_HOST_ROOT ?? '/' };

/**
 * Where this process finds a path of the host. The kernel would follow an absolute link into our own root, so links
 * are followed here. The path need not exist.
 */
export function resolveHostPath(path: string): string {
  const names = path.split('/');
  let resolved = '/';
  let links = 0;
  for (let name = names.shift(); name !== undefined; name = names.shift()) {
    const next = join(resolved, name);
    const target = next === '/' ? undefined : readLink(join(host.root, next));
    if (target === undefined) resolved = next;
    else if (++links > MAX_LINKS) throw new Problem('invalid', `the host's ${path} is a loop of links`);
    else {
      resolved = isAbsolute(target) ? '/' : dirname(next);
      names.unshift(...target.split('/'));
    }
  }
  return join(host.root, resolved);
}

function readLink(path: string): string | undefined {
  try {
    return readlinkSync(path);
  } catch (error) {
    if (hasCode(error, 'EINVAL', 'ENOENT', 'ENOTDIR')) return undefined;
    throw error;
  }
}

/** Puts a file in place whole. One that has this text already is left alone, since systemd notices any change. */
export async function putFile(path: string, text: string): Promise<void> {
  if ((await unless(['ENOENT'], readFile(path, 'utf8'))) === text) return;
  await mkdir(dirname(path), { recursive: true });
  await writeFile(`${path}.new`, text, { mode: 0o644, flush: true });
  await rename(`${path}.new`, path);
}
