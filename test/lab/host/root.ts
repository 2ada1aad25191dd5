import { execa } from 'execa';

export function isRoot(): boolean {
  return process.getuid?.() === 0;
}

/** Runs this very script again through sudo, and gives its exit status. */
export async function rerunAsRoot(): Promise<number> {
  const kept = [
    ...Object.keys(process.env).filter((name) => name.startsWith('LOOPNAS_')),
    ...['INIT_CWD', 'NODE_EXTRA_CA_CERTS', 'http_proxy', 'https_proxy', 'no_proxy'],
  ].join(',');
  // sudo replaces PATH, and npm may be on the user's only. Root's own tools must be on it too.
  const searchPath = `PATH=${process.env.PATH ?? ''}:/usr/sbin:/sbin`;
  const script = [process.execPath, ...process.execArgv, ...process.argv.slice(1)];
  const result = await execa('sudo', [`--preserve-env=${kept}`, 'env', searchPath, ...script], {
    stdio: 'inherit',
    reject: false,
  });
  if (result.code === 'ENOENT') throw new Error('The lab needs root, and sudo is not installed.');
  return result.exitCode ?? 1;
}
