import { ensureArtefact } from '../artefacts/cache.ts';
import { readTree } from '../host/files.ts';
import { buildImage, ensureBaseImages, loopnasSource } from '../images/build.ts';
import { podman } from '../images/podman.ts';
import { makeDiskImage } from '../nodes/disk.ts';

/**
 * Gives a disk with the files of the loopnas image. A change of the source does not make a new one, since
 * the services get their bundle apart from it.
 */
export async function ensureImageFiles(): Promise<string> {
  const folder = await ensureArtefact({
    name: 'image-files',
    title: 'Putting the loopnas image on a disk',
    inputs: [
      await ensureBaseImages(loopnasSource.context),
      await readTree(loopnasSource.context, ['Dockerfile', 'package-lock.json']),
    ],
    async build(out) {
      const image = await buildImage(loopnasSource);
      try {
        await makeDiskImage(await podman(['image', 'mount', image]), `${out}/image.img`);
      } finally {
        await podman(['image', 'unmount', image]);
      }
    },
  });
  return `${folder}/image.img`;
}
