import { once } from 'node:events';
import { Duplex } from 'node:stream';
import { parseArgs } from 'node:util';
import { execa } from 'execa';
import { Problem } from '../base/errors.ts';
import type { Cluster } from './cluster.ts';
import { startGateway } from './gateway.ts';

/** Serves the page on this machine until it is interrupted. */
export async function openPage(cluster: Cluster, args: string[]): Promise<number> {
  const options = { port: { type: 'string', default: '0' }, 'no-open': { type: 'boolean' } } as const;
  const { port, 'no-open': staysShut } = parseArgs({ args, options }).values;
  if (!/^\d{1,5}$/.test(port) || Number(port) > 65535)
    throw new Problem('invalid', `--port is ${JSON.stringify(port)}: use a number from 0 to 65535`);
  await cluster.findController();
  const { server, address } = await startGateway(() => relay(cluster), Number(port));
  console.log(`The page is at ${address} until you press Ctrl-C.`);
  const opener = process.platform === 'darwin' ? 'open' : 'xdg-open';
  if (!staysShut) void execa(opener, [address], { stdio: 'ignore', detached: true, reject: false });
  await once(server, 'close');
  return 0;
}

/** A stream to the controller's socket. */
async function relay(cluster: Cluster): Promise<Duplex> {
  const words = cluster.execWords(await cluster.findController(), ['loopnas', 'ui', '--stdio'], {
    hasInput: true,
  });
  const child = execa('kubectl', words, { buffer: { stdout: false }, reject: false });
  const stream = Duplex.from({ readable: child.stdout, writable: child.stdin });
  void child.then(({ stderr }) => stream.destroy(new Error(stderr || 'the controller has gone')));
  return stream.once('close', () => child.kill());
}
