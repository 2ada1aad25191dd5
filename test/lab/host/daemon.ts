import { spawn } from 'node:child_process';
import { mkdir, open, rm } from 'node:fs/promises';
import { namespaced } from '../network/namespace.ts';
import { listIfPresent, readIfPresent } from './files.ts';
import { runPath } from './paths.ts';
import { HopelessError, waitFor } from './wait.ts';

export interface Daemon {
  name: string;
  argv: string[];
  env?: Record<string, string>;
  /** Resolves once the daemon serves, and rejects until then. */
  probe?: () => Promise<unknown>;
}

interface ProcessStatus {
  pid: number;
  state: string;
  group: number;
  threads: number;
  startTicks: string;
  /** With those of its children that have ended. */
  busyTicks: number;
  processor: number;
}

const bootIdFile = '/proc/sys/kernel/random/boot_id';

// The daemon records itself before it runs, so no kill of ours can leave it running unrecorded.
const recordAndRun = `cat /proc/$$/stat ${bootIdFile} >"$0" && exec "$@"`;

/** Starts a process in the lab's namespace that outlives this one, unless it runs already. */
export async function startDaemon(daemon: Daemon): Promise<void> {
  const hasExited = (await isRunning(daemon.name)) ? () => false : await launch(daemon);
  await waitFor(
    `${daemon.name} to start (see ${logPath(daemon.name)})`,
    async () => {
      if (hasExited()) throw new HopelessError(`${daemon.name} exited:\n${await readLogTail(daemon.name)}`);
      await daemon.probe?.();
      return isRunning(daemon.name);
    },
    { timeoutMs: 300_000, intervalMs: 200 },
  );
}

/** Sends SIGKILL to a daemon and its children, and waits until they are gone. */
export async function killDaemon(name: string): Promise<void> {
  const pid = await findPid(name);
  if (pid !== undefined) {
    try {
      process.kill(-pid, 'SIGKILL');
    } catch (error) {
      if ((error as NodeJS.ErrnoException).code !== 'ESRCH') throw error;
    }
    await waitFor(`${name} to die`, async () => !(await isGroupAlive(pid)), { intervalMs: 20 });
  }
  await rm(runPath('pids', name), { force: true });
}

/** Signals a daemon and its children, if it runs. */
export async function signalDaemon(name: string, signal: NodeJS.Signals): Promise<void> {
  const pid = await findPid(name);
  if (pid !== undefined) process.kill(-pid, signal);
}

export async function killAllDaemons(): Promise<void> {
  await Promise.all((await listIfPresent(runPath('pids'))).map(killDaemon));
}

export async function isRunning(name: string): Promise<boolean> {
  return (await findPid(name)) !== undefined;
}

export function logPath(name: string): string {
  return runPath('logs', `${name}.log`);
}

async function launch({ name, argv, env }: Daemon): Promise<() => boolean> {
  await mkdir(runPath('pids'), { recursive: true });
  await mkdir(runPath('logs'), { recursive: true });
  const log = await open(logPath(name), 'a');
  // Not execa: its promise would tie the daemon's fate to this process.
  const child = spawn('sh', ['-c', recordAndRun, runPath('pids', name), ...namespaced(argv)], {
    cwd: '/',
    detached: true,
    env: { PATH: process.env.PATH, LANG: 'C.UTF-8', ...env },
    stdio: ['ignore', log.fd, log.fd],
  });
  child.unref();
  await log.close();
  return () => child.exitCode !== null || child.signalCode !== null;
}

async function readLogTail(name: string): Promise<string> {
  return ((await readIfPresent(logPath(name))) ?? '').split('\n').slice(-15).join('\n');
}

/** Process ids are reused, so the record counts only if the boot and the start time match too. */
export async function findPid(name: string): Promise<number | undefined> {
  const [statLine, bootId] = (await readIfPresent(runPath('pids', name)))?.split('\n') ?? [];
  if (!statLine || bootId !== (await readIfPresent(bootIdFile))?.trim()) return undefined;
  const recorded = parseStatus(statLine);
  const current = await readStatus(String(recorded.pid));
  return current?.startTicks === recorded.startTicks && isAlive(current) ? current.pid : undefined;
}

async function isGroupAlive(group: number): Promise<boolean> {
  const pids = (await listIfPresent('/proc')).filter((entry) => /^\d+$/.test(entry));
  const statuses = await Promise.all(pids.map(readStatus));
  return statuses.some((status) => status?.group === group && isAlive(status));
}

/** A zombie holds on to its ports and files for as long as any other thread of it is left. */
function isAlive({ state, threads }: ProcessStatus): boolean {
  return state !== 'Z' || threads > 1;
}

export async function readStatus(pid: string): Promise<ProcessStatus | undefined> {
  const line = await readIfPresent(`/proc/${pid}/stat`);
  return line ? parseStatus(line) : undefined;
}

function parseStatus(line: string): ProcessStatus {
  // Fields are numbered as in proc(5). The second is the name, which may hold spaces and brackets.
  const rest = line.slice(line.lastIndexOf(')') + 2).split(' ');
  const field = (number: number): string => rest[number - 3] ?? '';
  return {
    pid: Number.parseInt(line, 10),
    state: field(3),
    group: Number(field(5)),
    threads: Number(field(20)),
    startTicks: field(22),
    busyTicks: [14, 15, 16, 17].reduce((sum, number) => sum + Number(field(number)), 0),
    processor: Number(field(39)),
  };
}
