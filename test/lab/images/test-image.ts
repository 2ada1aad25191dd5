import { chmod, mkdir } from 'node:fs/promises';
import path from 'node:path';
import { execa } from 'execa';
import { ensureArtefact } from '../artefacts/cache.ts';
import { copyBusybox } from '../artefacts/debian-tree.ts';
import { digest, lines, putFiles } from '../host/files.ts';
import { pauseImage, testImage } from './names.ts';
import { hasImage, importImage } from './podman.ts';
import { pushImage } from './registry.ts';

const programs = ['chcon', 'getfacl', 'getfattr', 'ls', 'setfacl', 'setfattr', 'sqlite3', 'stat'];

const files = {
  'etc/passwd': lines('root:x:0:0::/root:/bin/sh', 'nobody:x:65534:65534::/:/bin/false'),
  'etc/group': lines('root:x:0:', 'nogroup:x:65534:'),
};

/** Publishes the test image and the pods' sandbox image, which share their one small layer. */
export async function publishTestImages(nodeTree: string): Promise<void> {
  const folder = await ensureArchive(nodeTree);
  // A first process ignores SIGTERM unless it handles it, and a node's shutdown would then wait 90 s.
  const pause = ['/bin/sh', '-c', 'trap exit TERM; sleep 2147483647 & wait'];
  const commands = { [testImage]: ['/bin/sh'], [pauseImage]: pause };
  for (const [target, command] of Object.entries(commands)) {
    const local = `localhost/${path.basename(target)}-${digest([folder, command])}`;
    if (!(await hasImage(local)))
      await importImage(local, `${folder}/root.tar`, [`CMD ${JSON.stringify(command)}`]);
    await pushImage(local, target);
  }
}

function ensureArchive(nodeTree: string): Promise<string> {
  return ensureArtefact({
    name: 'test-image',
    title: 'Making the test image',
    inputs: { nodeTree, programs, files },
    async build(out, root) {
      await copyBusybox(
        nodeTree,
        root,
        programs.map((name) => `/usr/bin/${name}`),
      );
      await putFiles(root, files);
      await Promise.all([mkdir(`${root}/root`), mkdir(`${root}/tmp`)]);
      await chmod(`${root}/tmp`, 0o1777);
      await execa('tar', ['-cf', `${out}/root.tar`, '-C', root, '.']);
    },
  });
}
