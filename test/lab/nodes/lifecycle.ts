import { isApiServerRunning } from '../cluster/control-plane.ts';
import { kubectl } from '../cluster/kubectl.ts';
import { HopelessError, waitFor, type WaitOptions } from '../host/wait.ts';
import type { NodeName } from '../network/addresses.ts';
import { isCut, tapNames } from '../network/links.ts';
import { inLab } from '../network/namespace.ts';
import { currentSettings } from '../settings.ts';
import { connect, disconnect, exec } from './exec.ts';
import { consoleLog, isPoweredOn, powerOff, powerOn } from './machine.ts';

const bootTimeoutMs = 600_000;

/** Starts a node unless it runs, and waits until `exec` works and, if it is not cut off, it is Ready. */
export async function boot(node: NodeName, { waitForReady = true } = {}): Promise<void> {
  if (!(await isPoweredOn(node))) await disconnect(node);
  await powerOn(node);
  await waitFor(
    `${node} to answer`,
    async () => {
      if (!(await isPoweredOn(node))) throw new HopelessError(`${node} stopped:\n${await consoleTail(node)}`);
      await connect(node).catch((cause: unknown) => {
        throw new Error('ssh could not connect', { cause });
      });
      return exec(node, ['true'], { stdin: 'ignore' });
    },
    { timeoutMs: bootTimeoutMs },
  );
  const canBeReady = currentSettings().hasKubelet && !(await isCut(node)) && (await isApiServerRunning());
  if (waitForReady && canBeReady) await waitUntilReady(node);
}

/** Pulls a node's power. What it had not flushed to its disk is lost. */
export async function crash(node: NodeName): Promise<void> {
  await powerOff(node);
  await disconnect(node);
}

/** Asks systemd to power a node off, and resolves when it has. A node that hangs is left hanging. */
export async function shutdown(node: NodeName, { timeoutMs = 180_000 }: WaitOptions = {}): Promise<void> {
  if (!(await isPoweredOn(node))) return;
  // The session may be ended before it can answer.
  await exec(node, ['systemctl', 'poweroff', '--no-block'], { stdin: 'ignore', reject: false });
  await waitFor(
    `${node} to power off`,
    async () => {
      if (await isPoweredOn(node)) throw new Error(`its console ends with\n${await consoleTail(node)}`);
      return true;
    },
    { timeoutMs },
  );
  await disconnect(node);
}

/**
 * Gives a node's link 1 Gbit/s each way, and adds `delayMs` to each round trip. With no delay the link has no
 * limit either. A reboot ends the node's half of this.
 */
export async function shapeLink(node: NodeName, delayMs: number): Promise<void> {
  const replace = (device: string, queue: string): string[] =>
    `tc qdisc replace dev ${device} root ${delayMs > 0 ? queue : 'pfifo_fast'}`.split(' ');
  await exec(node, replace('eth0', `netem delay ${delayMs}ms rate 1gbit limit 100000`), { stdin: 'ignore' });
  await inLab(replace(tapNames(node).data, 'tbf rate 1gbit burst 128k latency 20ms'));
}

/** The kubelet's log over all the node's boots. */
export async function kubeletLog(node: NodeName): Promise<string> {
  return (await exec(node, ['cat', '/var/log/kubelet.log'], { stdin: 'ignore' })).stdout;
}

export async function waitUntilReady(node: NodeName): Promise<void> {
  // After a quick reboot the Node still says Ready from before, so compare the boot too.
  const { stdout: bootId } = await exec(node, ['cat', '/proc/sys/kernel/random/boot_id'], {
    stdin: 'ignore',
  });
  const summary = '{.status.nodeInfo.bootID} {.status.conditions[?(@.type=="Ready")].status}';
  await waitFor(
    `${node} to be Ready`,
    async () =>
      (await kubectl(['get', 'node', node, `--output=jsonpath=${summary}`])).stdout === `${bootId} True`,
    { timeoutMs: bootTimeoutMs, intervalMs: 1000 },
  );
}

async function consoleTail(node: NodeName): Promise<string> {
  return (await consoleLog(node)).split('\n').slice(-50).join('\n');
}
