// Runs restic on one repository.
import { mkdir, type FileHandle } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import * as z from 'zod';
import { Problem } from '../base/errors.ts';
import { follow, forChildren, type Listeners } from '../linux/run.ts';
import { openMemoryFile } from '../linux/scratch-file.ts';
import { MissingFolder } from '../share/connect.ts';
import type { Store } from '../share/store.ts';
import { parseJson } from '../volume/format/record.ts';
import { explainFailure, NoRepository } from './failures.ts';
import { LOCATION, type Repository } from './repository.ts';

export interface ResticCall {
  signal: AbortSignal;
  /** The host name in its lock. With none it takes no lock, which suits a call that only reads a little. */
  lockAs?: string;
  /** Whether to sit out an outage of about a minute, and not of some seconds. */
  isPatient?: boolean;
  /** Is given each line of the output that is JSON. */
  onJson?: (json: unknown) => void;
  /** Is told of each file that restic cannot handle. Unless it throws, restic goes on, and that is no failure. */
  onFileError?: (path: string, message: string) => void;
  /** Gets the output in place of `onJson`. */
  output?: Listeners['output'];
  /** Gives it no view of this machine's processes. */
  isAlone?: boolean;
}

export interface ResticOutcome {
  /** The lines of the output that are not JSON. */
  lines: string[];
  /** The last of its warnings. */
  said: string[];
}

const SAID_LINES = 12;
/** restic repeats a request for 15 minutes, with pauses that grow. It is stopped when it announces one this long. */
const LONGEST_PAUSE_SECONDS = { usual: 2, patient: 30 };
const RETRY = /returned error, retrying after (?:(\d+)m)?([\d.]+)(m?)s: /;
const EXIT_INCOMPLETE = 3;

const complaintSchema = z.union([
  z.object({ message_type: z.literal('error'), item: z.string(), error: z.object({ message: z.string() }) }),
  z.object({ message: z.string() }),
]);

export class Restic {
  readonly repository: Repository;
  readonly #variables: Record<string, string>;
  readonly #options: string[];

  constructor(repository: Repository, variables: Record<string, string>, options: string[]) {
    this.repository = repository;
    this.#variables = variables;
    this.#options = options;
  }

  async run(args: string[], call: ResticCall): Promise<ResticOutcome> {
    const outcome: ResticOutcome = { lines: [], said: [] };
    const say = (line: string): void => void (outcome.said = [...outcome.said, line].slice(-SAID_LINES));
    let excused = 0;
    const onStderr = (line: string): void => {
      const complaint = complaintSchema.safeParse(parseJson(line)).data ?? { message: line };
      if ('item' in complaint && call.onFileError) {
        call.onFileError(complaint.item, complaint.error.message);
        return void excused++;
      }
      say('item' in complaint ? complaint.error.message : complaint.message);
      if (pauseSecondsIn(line) >= LONGEST_PAUSE_SECONDS[call.isPatient ? 'patient' : 'usual'])
        throw explainFailure(this.repository, undefined, outcome.said);
    };
    const onStdout = (line: string): void => {
      if (/^[[{]/.test(line) && call.onJson) call.onJson(parseJson(line));
      else outcome.lines.push(line);
    };
    const [tool = '', ...words] = commandLine([...this.#options, ...args], call);
    const { signal, output } = call;
    const exitCode = await follow(tool, words, {
      signal,
      variables: this.#variables,
      output,
      onStdout,
      onStderr,
    });
    const isExcused =
      excused > 0 &&
      (exitCode === EXIT_INCOMPLETE || outcome.said.at(-1)?.includes(`were ${excused} errors`));
    if (exitCode === 0 || isExcused) return outcome;
    throw explainFailure(this.repository, exitCode, outcome.said);
  }
}

/** Mounts the repository if it is on a share, and gives restic its files, which are only ever in memory. */
export async function withRestic<T>(
  { store, repository, create }: { store: Store; repository: Repository; create?: boolean },
  work: (restic: Restic) => Promise<T>,
): Promise<T> {
  const handles: FileHandle[] = [];
  await using _handles = {
    [Symbol.asyncDispose]: async () => void (await Promise.all(handles.map((one) => one.close()))),
  };
  const pathTo = async (content: string): Promise<string> => {
    const file = await openMemoryFile();
    handles.push(file);
    await file.chmod(0o600);
    await file.writeFile(content);
    return forChildren(`/proc/self/fd/${file.fd}`);
  };
  const cache = join(tmpdir(), `loopnas-restic-${process.getuid?.()}`);
  await mkdir(cache, { recursive: true, mode: 0o700 });
  const variables: Record<string, string> = {
    ...repository.variables,
    RESTIC_CACHE_DIR: cache,
    RESTIC_PROGRESS_FPS: '0.5',
    TZ: 'UTC',
    // Go interrupts its threads with signals, and the kernel's SMB client would fail their calls.
    GODEBUG: 'asyncpreemptoff=1',
    ...(process.env.GOMEMLIMIT && { GOMEMLIMIT: process.env.GOMEMLIMIT }),
  };
  for (const [variable, content] of Object.entries(repository.files))
    variables[variable] = await pathTo(content);
  const { ssh, access } = repository;
  const options = ssh ? ['--option', sshOption(await pathTo(ssh.key), await pathTo(ssh.knownHosts))] : [];
  if (!access) return await work(new Restic(repository, variables, options));

  let isMounted = false;
  const mounting = store.use(
    access,
    ({ share }) => {
      isMounted = true;
      return work(
        new Restic(repository, { ...variables, [LOCATION]: forChildren(share.localPath('')) }, options),
      );
    },
    { create },
  );
  return await mounting.catch((error: unknown) => {
    if (error instanceof MissingFolder && !isMounted) throw new NoRepository(repository);
    if (isMounted || !(error instanceof Problem)) throw error;
    throw new Problem(error.kind, `the repository ${repository.label} cannot be reached: ${error.message}`);
  });
}

/** restic takes a lock for stale if it has this host's name and its process is not there. So each run has a name of its own. */
function commandLine(args: string[], { lockAs, isAlone }: ResticCall): string[] {
  if (!lockAs) return ['restic', '--no-lock', ...args];
  const script = 'echo "$0" >/proc/sys/kernel/hostname && exec restic "$@"';
  return [
    'unshare',
    '--uts',
    ...(isAlone ? ['--pid', '--kill-child'] : []),
    'sh',
    '-c',
    script,
    lockAs,
    ...args,
  ];
}

function sshOption(key: string, knownHosts: string): string {
  const settings = [
    ...[
      `IdentityFile=${key}`,
      `UserKnownHostsFile=${knownHosts}`,
      'IdentitiesOnly=yes',
      'StrictHostKeyChecking=yes',
    ],
    ...['UpdateHostKeys=no', 'BatchMode=yes', 'ConnectTimeout=20', 'ServerAliveInterval=15'],
  ];
  return `sftp.args=-F none ${settings.map((setting) => `-o ${setting}`).join(' ')}`;
}

function pauseSecondsIn(line: string): number {
  const [, minutes = 0, number = 0, milli] = RETRY.exec(line) ?? [];
  return Number(minutes) * 60 + (milli ? 0 : Number(number));
}
