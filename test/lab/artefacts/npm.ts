import { mkdir } from 'node:fs/promises';
import { execa } from 'execa';

/** Unpacks an npm package into `target`, without installing it or running its scripts. */
export async function unpackNpmPackage(spec: string, target: string, scratch: string): Promise<void> {
  const { stdout } = await execa('npm', ['pack', '--loglevel=error', '--cache', `${scratch}/npm`, spec], {
    cwd: scratch,
  });
  await mkdir(target, { recursive: true });
  await execa('tar', [
    '-xf',
    `${scratch}/${stdout}`,
    '--strip-components=1',
    '--no-same-owner',
    '-C',
    target,
  ]);
}

/** Lines for an npmrc that reaches the registry the way this machine's npm does. No login is copied. */
export async function readNpmSettings(): Promise<string[]> {
  const keys = ['registry', 'proxy', 'https-proxy', 'noproxy', 'strict-ssl', 'cafile'];
  const { stdout } = await execa('npm', ['config', 'get', ...keys], { lines: true });
  return stdout.filter((line) => !/=(null)?$/.test(line));
}
