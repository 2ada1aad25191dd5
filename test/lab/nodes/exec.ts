import type { ChildProcess } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { rm } from 'node:fs/promises';
import type { Options, ResultPromise } from 'execa';
import { identityPath } from '../artefacts/identity.ts';
import { isRunning, killDaemon, startDaemon } from '../host/daemon.ts';
import { runPath } from '../host/paths.ts';
import { nodeAddresses, type NodeName } from '../network/addresses.ts';
import { inLab } from '../network/namespace.ts';

/**
 * Runs a command as root on a node, over the management link, with `argv` exactly as given.
 * Killing the subprocess, also by `timeout` or `cancelSignal`, sends SIGKILL to the command and
 * its children. Exit status 255 means that the node is away, or that a signal ended the command.
 */
export function exec<O extends Options = Record<never, never>>(
  node: NodeName,
  argv: readonly string[],
  options?: O,
): ResultPromise<O> {
  // sshd makes each session a process group, and leaves it running when the client goes.
  const groupFile = `/run/lab-exec-${randomUUID()}`;
  const subprocess = inLab(sshArgv(node, [], `echo $$ >${groupFile}; exec ${quote(argv)}`), options);
  const client = subprocess as unknown as ChildProcess;
  client.once('exit', () => {
    if (!client.killed) return;
    const kill = `read group <${groupFile} && kill -KILL -$group`;
    void inLab(sshArgv(node, [], kill), { reject: false, stdio: 'ignore' });
  });
  return subprocess;
}

/** Opens the connection that all calls share: a handshake takes far longer than most commands. */
export async function connect(node: NodeName): Promise<void> {
  if (await isRunning(connectionName(node))) return;
  await rm(socketPath(node), { force: true });
  await startDaemon({
    name: connectionName(node),
    argv: sshArgv(node, ['-M', '-N']),
    probe: () => inLab(sshArgv(node, ['-O', 'check'])),
  });
}

/** Ends the shared connection, and with it every call in flight. */
export function disconnect(node: NodeName): Promise<void> {
  return killDaemon(connectionName(node));
}

function connectionName(node: NodeName): string {
  return `${node}-ssh`;
}

function socketPath(node: NodeName): string {
  return runPath(`${node}.ssh`);
}

function sshArgv(node: NodeName, flags: string[], ...command: string[]): string[] {
  const settings = {
    BatchMode: 'yes',
    ConnectTimeout: 30,
    IdentitiesOnly: 'yes',
    KexAlgorithms: 'curve25519-sha256',
    LogLevel: 'ERROR',
    ServerAliveInterval: 20,
    ServerAliveCountMax: 15,
    // Nothing but our own guest can be on this link.
    StrictHostKeyChecking: 'no',
    UserKnownHostsFile: '/dev/null',
  };
  return [
    ...['ssh', '-T', '-F', 'none', '-i', identityPath('ssh'), '-S', socketPath(node), ...flags],
    ...Object.entries(settings).map(([name, value]) => `-o${name}=${value}`),
    `root@${nodeAddresses(node).managementAddress}`,
    ...command,
  ];
}

/** ssh always hands its command to a shell. Quoting makes that shell give back the same words. */
function quote(argv: readonly string[]): string {
  return argv.map((word) => `'${word.replaceAll("'", String.raw`'\''`)}'`).join(' ');
}
