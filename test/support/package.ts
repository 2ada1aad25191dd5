// loopnas as npm installs it, outside the checkout.
import { mkdtempSync, readdirSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { fileURLToPath } from 'node:url';
import { execa } from 'execa';

export const checkoutDir = fileURLToPath(new URL('../..', import.meta.url));

/** Installs from `npm pack` or from a git URL, and returns the folder that has node_modules. */
export async function installPackage(origin: 'tarball' | 'git') {
  const cwd = mkdtempSync(`${tmpdir()}/loopnas-${origin}-`);
  if (origin === 'tarball') await execa('npm', ['pack', `--pack-destination=${cwd}`], { cwd: checkoutDir });
  const spec = origin === 'tarball' ? `./${readdirSync(cwd)[0]}` : `git+file://${checkoutDir}`;
  writeFileSync(`${cwd}/package.json`, '{}');
  await execa('npm', ['install', '--prefer-offline', '--no-audit', '--no-fund', spec], { cwd });
  return cwd;
}
