import { hostname } from 'node:os';
import { InvalidArgumentError, Option, type Command } from 'commander';
import { messageOf } from '../../base/errors.ts';
import { log } from '../../base/log.ts';
import { parseInterval } from '../../base/time.ts';
import { callNow } from '../../linux/libc.ts';
import { queuesIdle } from '../../share/queue.ts';
import { onOffOption } from './on-off.ts';

export interface WorkloadOptions {
  nodeName: string;
  httpPort: number;
  logLevel: string;
  followAddress: 'on' | 'off';
  loginLimit: 'on' | 'off';
  csiEndpoint?: string;
}

/** The kubelet copies this file into the pod's status. */
export const TERMINATION_LOG = '/dev/termination-log';

const STOP_LIMIT_MS = 8000;
const PR_SET_THP_DISABLE = 41;

/** The options that the controller and the agent have in common. */
export function addWorkloadOptions(command: Command, httpPort: number): Command {
  return command
    .addOption(
      new Option('--node-name <name>', 'the name by which other nodes know this one')
        .env('NODE_NAME')
        .default(hostname(), 'the host name'),
    )
    .option(
      '--http-port <port>',
      "for /healthz, /readyz, /metrics and an agent's /status; 0 for any free one",
      parsePort,
      httpPort,
    )
    .addOption(new Option('--log-level <level>').choices(['debug', 'info', 'warn', 'error']).default('info'))
    .addOption(
      onOffOption(
        'follow-address',
        "redirect mounts, with nftables, when their server's name has a new address",
      ),
    )
    .addOption(
      onOffOption(
        'login-limit',
        "keep the kernel's repeats of a refused login from the server, with nftables",
      ),
    )
    .hook('preAction', () => {
      log.level = command.opts<WorkloadOptions>().logLevel;
      refuseHugePages();
    });
}

/** The kernel would otherwise blow barely used stacks up to 2 MiB each. */
function refuseHugePages(): void {
  try {
    callNow('prctl', PR_SET_THP_DISABLE, 1);
  } catch (error) {
    log.debug(`huge pages stay on: ${messageOf(error)}`);
  }
}

export function intervalOption(flags: string, description: string, initial: string): Option {
  const parse = (text: string): number => {
    try {
      return parseInterval(text);
    } catch (error) {
      throw new InvalidArgumentError(messageOf(error));
    }
  };
  return new Option(flags, description).argParser(parse).default(parse(initial), initial);
}

/** Aborts at SIGTERM or SIGINT. A process that has not left soon after is killed: every step may be. */
export function stopSignal(): AbortSignal {
  const controller = new AbortController();
  const stop = (): void => {
    log.info('stopping');
    controller.abort();
    setTimeout(() => process.kill(process.pid, 'SIGKILL'), STOP_LIMIT_MS);
  };
  process.once('SIGTERM', stop).once('SIGINT', stop);
  return controller.signal;
}

/** An exit waits for the pool's threads. While one is blocked on a dead share, this leaves the end to the kill. */
export async function exitWhenIdle(): Promise<never> {
  await queuesIdle();
  process.exit(0);
}

function parsePort(text: string): number {
  if (/^\d{1,5}$/.test(text) && Number(text) < 65536) return Number(text);
  throw new InvalidArgumentError('Use a number from 0 to 65535.');
}
