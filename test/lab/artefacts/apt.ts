import { mkdir, readdir } from 'node:fs/promises';
import { execa } from 'execa';
import { lines, putFiles } from '../host/files.ts';
import { withLock } from '../host/lock.ts';
import { cachePath } from '../host/paths.ts';

/** The release of the nodes, whichever one the host runs. */
export const suite = 'bookworm';

export interface AptSettings {
  /** Lines for sources.list. */
  sources: string[];
  /** Lines for apt.conf: proxies, certificates and the like. */
  options: string[];
}

/** Reads how this machine reaches Debian, so that private apt state and images do the same. */
export async function readAptSettings(from = suite): Promise<AptSettings> {
  const mirror = await findMirror('Debian');
  if (mirror === undefined) throw new Error('apt knows no Debian mirror. Run "apt-get update" first.');
  const security = (await findMirror('Debian-Security')) ?? `${mirror}-security`;
  const { stdout } = await execa('apt-config', ['dump'], { lines: true });
  return {
    sources: [
      `deb ${mirror} ${from} main`,
      ...(from === suite ? [`deb ${security} ${suite}-security main`] : []),
    ],
    options: stdout.filter((line) => /^Acquire::(https?::|Check-|Retries|ForceIPv)/i.test(line)),
  };
}

/** Unpacks a binary package into `target`, without installing it. */
export async function unpackPackage(
  name: string,
  target: string,
  scratch: string,
  from = suite,
): Promise<void> {
  await execa('dpkg-deb', ['--extract', await downloadPackage(name, scratch, from), target]);
}

/** Downloads a binary package into `scratch`, and gives its path. */
export async function downloadPackage(name: string, scratch: string, from = suite): Promise<string> {
  const folder = `${scratch}/${name}`;
  await mkdir(folder);
  await apt('apt-get', ['download', name], folder, from);
  return findFile(folder, '.deb');
}

/** Downloads a source package into `scratch`, and gives the path of its upstream archive. */
export async function downloadSource(name: string, scratch: string): Promise<string> {
  await apt('apt-get', ['source', '--download-only', name], scratch, suite);
  return findFile(scratch, '.orig.tar.');
}

/** Gives the packages that one depends on today. */
export async function listDependencies(name: string, from: string): Promise<string[]> {
  return (await apt('apt-cache', ['depends', name], '/', from)).match(/(?<=Depends: )\S+/g) ?? [];
}

async function findMirror(label: string): Promise<string | undefined> {
  const filter = [`Label: ${label}`, 'Identifier: Packages'];
  // Where apt keeps no cache, as in many containers, each call would read all its lists.
  await mkdir(cachePath(), { recursive: true });
  const options = ['-o', `Dir::Cache::pkgcache=${cachePath('pkgcache.bin')}`, '--format', '$(REPO_URI)'];
  const { stdout } = await execa('apt-get', ['indextargets', ...options, ...filter], { lines: true });
  return stdout[0]?.replace(/\/$/, '');
}

const privateConfigs = new Map<string, Promise<string>>();

async function apt(program: string, args: string[], cwd: string, from: string): Promise<string> {
  const config = privateConfigs.get(from) ?? withLock(`apt-${from}`, () => preparePrivateState(from));
  privateConfigs.set(from, config);
  return (await execa(program, args, { cwd, env: { APT_CONFIG: await config, LC_ALL: 'C' } })).stdout;
}

async function preparePrivateState(from: string): Promise<string> {
  const folder = cachePath(`apt-${from}`);
  const { sources, options } = await readAptSettings(from);
  for (const name of ['empty', 'lists/partial', 'archives/partial']) {
    await mkdir(`${folder}/${name}`, { recursive: true });
  }
  await putFiles(folder, {
    'sources.list': lines(...sources.flatMap((line) => [line, line.replace('deb', 'deb-src')])),
    status: '',
    'apt.conf': lines(
      ...options,
      `Dir::Etc::Parts "${folder}/empty";`,
      `Dir::Etc::SourceParts "${folder}/empty";`,
      `Dir::Etc::SourceList "${folder}/sources.list";`,
      `Dir::State::Lists "${folder}/lists";`,
      `Dir::State::Status "${folder}/status";`,
      `Dir::Cache "${folder}";`,
      'Acquire::Languages "none";',
    ),
  });
  await execa('apt-get', ['update', '--error-on=any'], { env: { APT_CONFIG: `${folder}/apt.conf` } });
  return `${folder}/apt.conf`;
}

async function findFile(folder: string, marker: string): Promise<string> {
  const name = (await readdir(folder)).find((entry) => entry.includes(marker));
  if (name === undefined) throw new Error(`Expected apt to leave a ${marker} file in ${folder}.`);
  return `${folder}/${name}`;
}
