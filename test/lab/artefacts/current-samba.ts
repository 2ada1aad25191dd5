import { ensureArtefact } from './cache.ts';
import { bootstrapDebian } from './debian-tree.ts';

const suite = 'trixie';
const packages = ['samba', 'libnss-wrapper'];

/** The words that run a program of Debian's newest release, with all but /usr as it is here. */
export async function withCurrentSamba(argv: string[]): Promise<string[]> {
  const tree = await ensureArtefact({
    name: 'current-samba',
    title: `Fetching the Samba of Debian ${suite}`,
    inputs: { suite, packages },
    build: (out) => bootstrapDebian(out, packages, suite),
  });
  return ['unshare', '--mount', 'sh', '-c', 'mount --bind "$0/usr" /usr && exec "$@"', tree, ...argv];
}
