// Copies of the programs that get a ticket. They lie on the host, since a reconnect must not need our container.
import { createHash } from 'node:crypto';
import { existsSync } from 'node:fs';
import { copyFile, link, mkdir, mkdtemp, rename, stat, writeFile } from 'node:fs/promises';
import { basename, dirname, join } from 'node:path';
import { Problem, unless } from '../../base/errors.ts';
import { attempt, bareEnvironment, LOCAL_LIMIT_MS } from '../../linux/run.ts';
import { kerberosPath } from './host.ts';
import script from './upcall.sh';

/** By their Debian packages. */
const PROGRAMS = {
  'cifs-utils': ['cifs.upcall'],
  coreutils: ['chroot', 'date', 'mkdir', 'rm', 'sleep', 'timeout'],
  dash: ['sh'],
  keyutils: ['keyctl'],
  'krb5-user': ['kinit', 'klist', 'kvno'],
  'util-linux': ['flock'],
};

/** Gives the folder that has them, with their libraries and the script, as a chroot needs them. */
export async function ensurePrograms(): Promise<string> {
  const programs = findPrograms();
  const versions = await Promise.all(programs.map(async (path) => [path, (await stat(path)).mtimeMs]));
  const name = createHash('sha256')
    .update(JSON.stringify([versions, script]))
    .digest('hex');
  const folder = kerberosPath('programs', name.slice(0, 16));
  if (existsSync(folder)) return folder;

  await mkdir(dirname(folder), { recursive: true });
  const draft = await mkdtemp(`${folder}-`);
  const copy = async (from: string, to: string): Promise<void> => {
    await mkdir(dirname(join(draft, to)), { recursive: true });
    await copyFile(from, join(draft, to));
  };
  const { stdout } = await attempt('ldd', programs, { limitMs: LOCAL_LIMIT_MS });
  for (const path of programs) await copy(path, `bin/${basename(path)}`);
  for (const path of new Set(stdout.match(/(?<==> )\/\S+/g))) await copy(path, `lib/${basename(path)}`);
  const [loader = ''] = /(?<=^\t)\/\S+/m.exec(stdout) ?? [];
  await copy(loader, loader);
  await link(join(draft, loader), join(draft, 'bin/loader'));
  await writeFile(join(draft, 'upcall.sh'), script);
  await unless(['ENOTEMPTY'], rename(draft, folder));
  return folder;
}

function findPrograms(): string[] {
  const folders = bareEnvironment().PATH.split(':').filter(Boolean);
  return Object.entries(PROGRAMS).flatMap(([debianPackage, names]) =>
    names.map((name) => {
      const path = folders.map((folder) => join(folder, name)).find((one) => existsSync(one));
      if (path) return path;
      throw new Problem(
        'unsupported',
        `Kerberos needs ${name}, which is not installed: install the package ${debianPackage}`,
      );
    }),
  );
}
