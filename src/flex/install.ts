import { mkdir, readFile, rename, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { hasCode, Problem, unless } from '../base/errors.ts';
import { shellWord } from '../base/text.ts';
import shim from './shim.sh';

const SIGNATURE = '# loopnas FlexVolume shim.';

/** Installs the shim as `vendor/name`. It replaces only its own earlier versions. */
export async function installShim(pluginDir: string, driver: string, channelDir: string): Promise<void> {
  const [vendor, name = ''] = driver.split('/');
  const folder = join(pluginDir, `${vendor}~${name}`);
  const path = join(folder, name);
  const script = shim
    .replace('@CHANNEL@', () => shellWord(channelDir))
    .replace('@DRIVER@', () => shellWord(driver));

  const installed = await unless(['ENOENT'], readFile(path, 'utf8'));
  if (installed === script) return;
  if (installed !== undefined && !installed.slice(0, 100).includes(SIGNATURE)) {
    throw new Problem(
      'exists',
      `${path} is another program's driver, so loopnas does not serve ${driver} here: remove that file and restart the agent`,
    );
  }
  // The kubelet runs any file that changes here, except one whose name starts with a dot.
  const draft = join(folder, `.${name}`);
  try {
    await mkdir(folder, { recursive: true });
    await writeFile(draft, script, { mode: 0o755, flush: true });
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
