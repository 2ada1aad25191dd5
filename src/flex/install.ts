import { hash } from 'node:crypto';
import { mkdir, readFile, rename, writeFile } from 'node:fs/promises';
import { basename, dirname, join } from 'node:path';
import { hasCode, Problem, unless } from '../base/errors.ts';
import { shellWord } from '../base/text.ts';
import { resolveHostPath } from '../linux/host-path.ts';
import { hasContainerLabel } from '../linux/selinux.ts';
import { servesOnlyDirectories } from './dialects.ts';
import shim from './shim.sh';

const SIGNATURE = '# loopnas FlexVolume shim.';
const SHELL = '/bin/sh';
/** What can follow `#!`, which has no quoting. */
const PLAIN_PATH = /^[\w./~-]{1,200}$/;

/** Installs the shim as `vendor/name` in the host's `pluginDir`. It replaces only its own earlier versions. */
export async function installShim(pluginDir: string, driver: string, channelDir: string): Promise<void> {
  const [vendor, name = ''] = driver.split('/');
  const folder = join(pluginDir, `${vendor}~${name}`);
  const path = join(resolveHostPath(folder), name);
  const installed = await unless(['ENOENT'], readFile(path, 'utf8'));
  if (installed !== undefined && !installed.slice(0, 300).includes(SIGNATURE)) {
    throw new Problem(
      'exists',
      `${path} is another program's driver, so loopnas does not serve ${driver} here: remove that file and restart the agent`,
    );
  }
  const shell = await provideShell(pluginDir);
  const script = shim
    .replace('@SHELL_NOTE@', shell.note)
    .replaceAll('@SHELL@', shell.path)
    .replace('@RELABEL@', String(!servesOnlyDirectories(driver)))
    .replace('@CHANNEL@', () => shellWord(channelDir))
    .replace('@DRIVER@', () => shellWord(driver));
  await putProgram(path, Buffer.from(script));
}

/**
 * Debian's SELinux policy lets the kubelet run what is in its plugin directory, and not the host's shell. The kubelet
 * tries a driver again only when its file changes, so the note in the shim changes with the copy.
 */
async function provideShell(pluginDir: string): Promise<{ path: string; note: string }> {
  const path = join(pluginDir, 'loopnas~smb', 'sh');
  if (!hasContainerLabel() || !PLAIN_PATH.test(path))
    return { path: SHELL, note: "Its shell is the host's." };
  const program = await readFile(resolveHostPath(SHELL));
  await putProgram(resolveHostPath(path), program);
  return { path, note: `Its shell is a copy of the host's, with the SHA-256 ${hash('sha256', program)}.` };
}

async function putProgram(path: string, content: Buffer): Promise<void> {
  if ((await unless(['ENOENT'], readFile(path)))?.equals(content)) return;
  // The kubelet runs any file that changes here, except one whose name starts with a dot.
  const draft = join(dirname(path), `.${basename(path)}`);
  try {
    await mkdir(dirname(path), { recursive: true });
    await writeFile(draft, content, { mode: 0o755, flush: true });
    await rename(draft, path);
  } catch (error) {
    // Node reports a folder that it could not make as missing.
    if (!hasCode(error, 'EROFS', 'ENOENT')) throw error;
    throw new Problem(
      'unsupported',
      'the directory is read-only. Use volumePlugin: csi, or give the kubelet and the manifests a writable --volume-plugin-dir',
    );
  }
}
