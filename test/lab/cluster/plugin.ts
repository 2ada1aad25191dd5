import { once } from 'node:events';
import { mkdir, rm, symlink } from 'node:fs/promises';
import type { Duplex } from 'node:stream';
import { startGateway } from '../../../src/plugin/gateway.ts';
import { ensureBundle } from '../artefacts/bundle.ts';
import { clientsDir } from '../artefacts/clients.ts';
import { runPath } from '../host/paths.ts';
import { kubectl } from './kubectl.ts';

/** Gives a PATH with kubectl and `kubectl loopnas`: the checkout's, or that in `folder`. */
export async function pathWithPlugin(folder?: string): Promise<string> {
  const own = runPath('plugin');
  if (!folder) {
    await rm(own, { recursive: true, force: true });
    await mkdir(own);
    await symlink(`${await ensureBundle()}/kubectl-loopnas.cjs`, `${own}/kubectl-loopnas`);
  }
  return `${folder ?? own}:${clientsDir}:${process.env.PATH}`;
}

/** As `kubectl loopnas ui`, but outside the lab's network, where a browser is. It ends only with the process. */
export async function servePage(): Promise<void> {
  const words = '-n loopnas exec -i deploy/loopnas-controller -- loopnas ui --stdio'.split(' ');
  const open = (): Promise<Duplex> => Promise.resolve(kubectl(words, { buffer: false }).duplex());
  const { server, address } = await startGateway(open, 0);
  console.log(`The page is at ${address} until you press Ctrl-C.`);
  await once(server, 'close');
}
