import { readFile } from 'node:fs/promises';
import path from 'node:path';
import { suite } from '../artefacts/apt.ts';
import { ensureBaseArchives } from '../artefacts/base-images.ts';
import { digest, readTree } from '../host/files.ts';
import { withLock } from '../host/lock.ts';
import { checkoutDir } from '../host/paths.ts';
import { step } from '../host/progress.ts';
import { together } from '../host/wait.ts';
import { hasImage, importImage, podman } from './podman.ts';

export interface ImageSource {
  name: string;
  context: string;
  /** The files and folders in `context` that the Dockerfile reads. */
  inputs: string[];
}

export const loopnasSource: ImageSource = {
  name: 'loopnas',
  context: checkoutDir,
  inputs: [
    '.dockerignore',
    '.npmrc',
    'Dockerfile',
    'package-lock.json',
    'package.json',
    'scripts/build.mjs',
    'src',
    'tsconfig.json',
  ],
};

export const sambaSource: ImageSource = {
  name: 'loopnas-samba',
  context: `${checkoutDir}/samba`,
  inputs: ['.'],
};

/** Builds a Dockerfile of the checkout on the lab's bases. The tag is a digest of what went in. */
export async function buildImage({ name, context, inputs }: ImageSource): Promise<string> {
  const bases = await ensureBaseImages(context);
  const image = `localhost/${name}:${digest([bases, await readTree(context, inputs)])}`;
  if (await hasImage(image)) return image;
  const build = (): Promise<string> =>
    podman([
      ...['build', '--layers', '--pull=never', '--isolation=chroot', '--network=host', `--tag=${image}`],
      ...Object.entries(bases).map(([argument, base]) => `--build-arg=${argument}=${base}`),
      context,
    ]);
  await withLock(`image-${name}`, async () => {
    if (!(await hasImage(image))) await step(`Building the ${name} image`, build);
  });
  return image;
}

/** Gives the base image arguments of the Dockerfile in `context`, for the release of Debian that it names. */
export async function ensureBaseImages(context: string): Promise<{ BASE_IMAGE: string; NODE_IMAGE: string }> {
  const [, named = suite] = /debian:(\w+)-slim/.exec(await readFile(`${context}/Dockerfile`, 'utf8')) ?? [];
  const ensure = async (name: string, from: string): Promise<string> => {
    const folder = await ensureBaseArchives(from);
    const image = `localhost/${name}:${path.basename(folder)}`;
    await withLock(`base-image-${name}`, async () => {
      if (!(await hasImage(image))) await importImage(image, `${folder}/${name}.tar`, []);
    });
    return image;
  };
  const [BASE_IMAGE, NODE_IMAGE] = await together([ensure('debian', named), ensure('node', suite)]);
  return { BASE_IMAGE, NODE_IMAGE };
}
