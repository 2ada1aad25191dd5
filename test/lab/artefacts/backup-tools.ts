import { copyFile } from 'node:fs/promises';

import { unpackPackage } from './apt.ts';
import { ensureArtefact } from './cache.ts';
import { fetchFromCondaForge } from './conda.ts';

const packages = ['restic', 'restic-rest-server'];
const seaweed = 'seaweedfs=4';

/** Gives a folder with stock `restic` and its REST server. They need nothing of their release that an older one lacks. */
export function ensureRestic(): Promise<string> {
  return ensureArtefact({
    name: 'restic',
    title: 'Fetching restic from Debian trixie',
    inputs: packages,
    async build(out, scratch) {
      for (const name of packages) {
        await unpackPackage(name, `${scratch}/root`, scratch, 'trixie');
        await copyFile(`${scratch}/root/usr/bin/${name}`, `${out}/${name}`);
      }
    },
  });
}

/** Gives a folder with `weed`, which is an S3 server among other things. */
export function ensureSeaweed(): Promise<string> {
  return ensureArtefact({
    name: 'seaweedfs',
    title: 'Fetching SeaweedFS from conda-forge',
    inputs: seaweed,
    async build(out, scratch) {
      await fetchFromCondaForge([seaweed], scratch);
      await copyFile(`${scratch}/env/bin/weed`, `${out}/weed`);
    },
  });
}
