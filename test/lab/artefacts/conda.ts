import { execa } from 'execa';

/** Installs the packages into `env` in that folder. */
export async function fetchFromCondaForge(packages: string[], scratch: string): Promise<void> {
  const places = [`--root-prefix=${scratch}/root`, `--prefix=${scratch}/env`];
  const channel = ['--override-channels', '--channel=conda-forge'];
  await execa('micromamba', ['create', '--yes', '--quiet', ...places, ...channel, ...packages], {
    stdin: 'ignore',
  });
}
