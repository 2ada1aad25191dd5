import { execa } from 'execa';
import { cachePath } from '../host/paths.ts';

/** podman on storage of the lab's own. */
export const podmanArgv = [
  'podman',
  `--root=${cachePath('containers/storage')}`,
  `--runroot=${cachePath('containers/run')}`,
  `--tmpdir=${cachePath('containers/tmp')}`,
  '--runtime=runc',
  '--cgroup-manager=cgroupfs',
  '--events-backend=none',
];

export async function podman(args: string[]): Promise<string> {
  const [program = '', ...globalFlags] = podmanArgv;
  return (await execa(program, [...globalFlags, ...args], { stdin: 'ignore' })).stdout;
}

export async function hasImage(image: string): Promise<boolean> {
  return podman(['image', 'exists', image]).then(
    () => true,
    () => false,
  );
}

/** Makes an image from an archive of its files, with `instructions` as in a Dockerfile. */
export async function importImage(image: string, archive: string, instructions: string[]): Promise<void> {
  const path = 'ENV PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin';
  await podman(['import', ...[path, ...instructions].map((line) => `--change=${line}`), archive, image]);
}
