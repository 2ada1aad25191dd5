// One case of the benchmark: a node, and a fresh server with a profile's disk behind a gigabit link.
import { execa } from 'execa';
import { shapeLink, startServer } from '../lab/index.ts';
import { enterAgent } from '../support/beside.ts';
import { sh } from '../support/nodes.ts';
import { login, unique } from '../support/storage.ts';

const DELAY_MS = 0.3;

/** `plain` is a CIFS mount of the server with default options. */
export async function inPlace({ node, profile }, work) {
  const server = await startServer({ name: unique('bench'), disk: profile });
  const plain = `/mnt/${unique('plain')}`;
  const options = `username=${login.username},password=${login.password}`;
  await sh(node, 'mkdir -p "$2"; mount -t cifs "$1" "$2" -o "$3"', server.source, plain, options);
  try {
    await shapeLink(node, DELAY_MS);
    await work({ node, profile, server, plain });
  } finally {
    await shapeLink(node, 0);
  }
  await sh(node, 'umount -l "$1"', plain);
  await server.remove();
}

/** Makes an image as one would with no loopnas, and an empty folder for it. Returns both paths. */
export async function makeByHand({ node, plain }) {
  const name = unique('by-hand');
  const paths = [`${plain}/${name}.img`, `/mnt/${name}`];
  await sh(node, 'dd of="$1" bs=1G seek=10 count=0 status=none; mkfs.ext4 -q "$1"; mkdir "$2"', ...paths);
  return paths;
}

export async function withImageByHand(place, work) {
  const [image, folder] = await makeByHand(place);
  await sh(place.node, 'mount -o loop,noinit_itable "$1" "$2"', image, folder);
  await work(folder);
  await sh(place.node, 'umount "$1"', folder);
}

/** Makes the next reads of large files come from the server's disk. */
export async function dropCaches({ node, server }) {
  await sh(node, 'sync; echo 1 > /proc/sys/vm/drop_caches');
  await execa('sync', ['--file-system', server.shareDir]);
  const drop = ['dd', 'if={}', 'iflag=nocache', 'count=0', 'status=none'];
  await execa('find', [server.shareDir, '-type', 'f', '-size', '+1M', '-exec', ...drop, ';']);
}

/** The words that run `loopnas` on a node, with the lab's login. */
export async function commandOn(node) {
  const env = { LOOPNAS_USERNAME: login.username, LOOPNAS_PASSWORD: login.password };
  return [...(await enterAgent(node, env)), 'loopnas'];
}
