import { createConnection } from 'node:net';
import { pipeline } from 'node:stream/promises';
import { Command } from 'commander';
import { Problem } from '../base/errors.ts';
import { statusSocket } from '../status/socket.ts';

export const command = new Command('ui')
  .description('open the status page; run it as `kubectl loopnas ui`')
  .option('--port <port>', 'serve it there on your machine (default: any free one)')
  .option('--no-open', 'only print its address')
  .option('--stdio', "for the plugin: connect standard input and output to the controller's socket")
  .action(run);

async function run({ stdio }: { stdio?: boolean }): Promise<void> {
  if (!stdio)
    throw new Problem('invalid', 'the page opens on your own machine: run `kubectl loopnas ui` there');
  const socket = createConnection(statusSocket());
  process.stdin.pipe(socket);
  await pipeline(socket, process.stdout).finally(() => process.stdin.destroy());
}
