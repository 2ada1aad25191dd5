import { mkdirSync, mkdtempSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { afterAll, expect, test, vi } from 'vitest';
import { FLEX_DRIVERS } from '../../../src/base/names.ts';
import { installShim } from '../../../src/flex/install.ts';
import { host } from '../../../src/linux/host-path.ts';

// The bundler loads a script as text, and vitest as its path.
vi.mock('../../../src/flex/shim.sh', () => import('../../../src/flex/shim.sh?raw'));

host.root = mkdtempSync(`${tmpdir()}/loopnas-host-`);
afterAll(() => rmSync(host.root, { recursive: true }));

/** Gives each shim's inode, which changes when it is written. */
async function installWith(shell) {
  writeFileSync(`${host.root}/bin/sh`, shell);
  for (const driver of FLEX_DRIVERS) await installShim('/plugins', driver, '/run/loopnas/flex');
  expect(readFileSync(`${host.root}/plugins/loopnas~smb/sh`, 'utf8')).toBe(shell);
  return ['smb', 'directory'].map((name) => statSync(`${host.root}/plugins/loopnas~${name}/${name}`).ino);
}

test("under SELinux every shim is written again when the host's shell has changed, and only then", async () => {
  for (const folder of ['bin', 'sys/fs/selinux']) mkdirSync(`${host.root}/${folder}`, { recursive: true });
  writeFileSync(`${host.root}/sys/fs/selinux/context`, '');
  const first = await installWith('one');
  expect(await installWith('one')).toEqual(first);
  const second = await installWith('two');
  expect(second.map((inode, index) => inode !== first[index])).toEqual([true, true]);
});
