// One case of the benchmark: a node, a delay and a fresh server, with the baselines mounted.
import { setDelay, startServer } from '../lab/index.ts';
import { sh } from '../support/nodes.ts';
import { login, unique } from '../support/storage.ts';

/** `plain` is a CIFS mount of the server with default options. */
export async function inPlace({ node, delayMs }, work) {
  const server = await startServer({ name: unique('bench') });
  const plain = `/mnt/${unique('plain')}`;
  const options = `username=${login.username},password=${login.password}`;
  await sh(node, 'mkdir -p "$2"; mount -t cifs "$1" "$2" -o "$3"', server.source, plain, options);
  try {
    await setDelay(node, delayMs);
    await work({ node, delayMs, server, plain });
  } finally {
    await setDelay(node, 0);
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
