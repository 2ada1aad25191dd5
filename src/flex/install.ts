import { mkdir, readFile, rename, writeFile } from 'node:fs/promises';
import { basename, dirname, join } from 'node:path';
import { hasCode, Problem, unless } from '../base/errors.ts';
import { shellWord } from '../base/text.ts';
import { host, resolveHostPath } from '../linux/host-path.ts';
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
  const path = join(resolveHostPath(host.root, folder), name);
  // Debian's SELinux policy lets the kubelet run what is in its plugin directory, and not the host's shell.
  const ownShell = join(pluginDir, 'loopnas~smb', 'sh');
  const shell = hasContainerLabel() && PLAIN_PATH.test(ownShell) ? ownShell : SHELL;
  const script = shim
    .replaceAll('@SHELL@', shell)
    .replace('@RELABEL@', String(!servesOnlyDirectories(driver)))
    .replace('@CHANNEL@', () => shellWord(channelDir))
    .replace('@DRIVER@', () => shellWord(driver));

  const installed = await unless(['ENOENT'], readFile(path, 'utf8'));
  if (installed !== undefined && !installed.slice(0, 300).includes(SIGNATURE)) {
    throw new Problem(
      'exists',
      `${path} is another program's driver, so loopnas does not serve ${driver} here: remove that file and restart the agent`,
    );
  }
  const hasNewShell =
    shell !== SHELL &&
    (await putProgram(resolveHostPath(host.root, shell), await readFile(resolveHostPath(host.root, SHELL))));
  // The kubelet tries a driver again only when its file changes.
  await putProgram(path, Buffer.from(script), { evenIfSame: hasNewShell });
}

/** Returns whether it wrote the file. */
async function putProgram(path: string, content: Buffer, { evenIfSame = false } = {}): Promise<boolean> {
  if (!evenIfSame && (await unless(['ENOENT'], readFile(path)))?.equals(content)) return false;
  // The kubelet runs any file that changes here, except one whose name starts with a dot.
  const draft = join(dirname(path), `.${basename(path)}`);
  try {
    await mkdir(dirname(path), { recursive: true });
    await writeFile(draft, content, { mode: 0o755, flush: true });
    await rename(draft, path);
    return true;
  } catch (error) {
    // Node reports a folder that it could not make as missing.
    if (!hasCode(error, 'EROFS', 'ENOENT')) throw error;
    throw new Problem(
      'unsupported',
      'the directory is read-only. Use volumePlugin: csi, or give the kubelet and the manifests a writable --volume-plugin-dir',
    );
  }
}
