import { readFileSync, writeFileSync } from 'node:fs';
import { hostname } from 'node:os';
import { Command } from 'commander';
import { messageOf, Problem } from '../base/errors.ts';
import { log } from '../base/log.ts';
import { carryOut } from '../mover/carry-out.ts';
import { podStore } from '../mover/context.ts';
import { ORDER_FOLDER, ORDER_KEY, orderSchema } from '../mover/order.ts';
import { SharePool } from '../share/pool.ts';
import { newRequester } from '../volume/fencing/lock.ts';
import { runDirOption } from './support/node-options.ts';
import { stopSignal, TERMINATION_LOG } from './support/workload.ts';

const REPORT_MS = 3000;

export const command = new Command('mover')
  .description('carry out one backup, prune, restore or copy, in a pod that the controller has made for it')
  .requiredOption('--lock-as <name>', "the host's name in its locks on the repository")
  .addOption(runDirOption())
  .action(run);

async function run({ lockAs, runDir }: { lockAs: string; runDir: string }): Promise<void> {
  const order = orderSchema.parse(JSON.parse(readFileSync(`${ORDER_FOLDER}/${ORDER_KEY}`, 'utf8')));
  const nodeName = process.env.NODE_NAME ?? hostname();
  let activity: string | undefined;
  // Whoever waits for the mover reads the last line of its log.
  setInterval(() => {
    if (activity) log.info({ isActivity: true }, activity);
    activity = undefined;
  }, REPORT_MS);
  const progress = { signal: stopSignal(), report: (text: string) => void (activity = text) };
  const mover = {
    store: new SharePool(podStore()),
    requester: newRequester(`mover-on-${nodeName}`),
    nodeName,
    runDir,
    lockAs,
    progress,
  };
  const answer = await carryOut(mover, order).then(
    (result) => ({ result }),
    (error: unknown) => ({
      kind: error instanceof Problem ? error.kind : 'busy',
      message: progress.signal.aborted ? 'its mover was told to stop' : messageOf(error).slice(0, 900),
    }),
  );
  log.info(answer, 'done');
  writeFileSync(TERMINATION_LOG, JSON.stringify(answer));
  process.exit('result' in answer ? 0 : 1);
}
