// Runs the host's tools. Anyone on the node can read a tool's arguments, so a secret goes in `files` instead.
import type { FileHandle } from 'node:fs/promises';
import { createInterface } from 'node:readline';
import type { Readable } from 'node:stream';
import { execa, type Options } from 'execa';
import { Problem } from '../base/errors.ts';

/** For a tool that waits for no share and takes seconds at most, so that only one that hangs reaches it. */
export const LOCAL_LIMIT_MS = 300_000;
/** For a tool that works on a volume: a large one takes hours, and a share that is away may come back. */
export const NO_LIMIT = Infinity;

/** When a tool is stopped. It gets SIGTERM, and SIGKILL 5 s later. The call ends only once the tool has. */
export interface Limits {
  /** There is no default, since only the caller knows whether its tool may be stopped halfway. */
  limitMs: number;
  signal?: AbortSignal;
}

export interface Outcome {
  exitCode: number;
  stdout: string;
  stderr: string;
  /** Stdout and stderr together. */
  output: string;
}

interface Streams {
  /** Gives the tool the terminal, for questions or progress. Its output is then not kept. */
  interactive?: boolean;
  /** The tool finds these at /dev/fd/3 and on. */
  files?: FileHandle[];
}

const packages: Record<string, string> = { nft: 'nftables', cryptsetup: 'cryptsetup-bin', restic: 'restic' };

/** Runs a tool with no shell and a bare environment, and leaves its exit code to the caller. */
export async function attempt(
  tool: string,
  args: string[],
  { limitMs, signal, interactive = false, files = [] }: Limits & Streams,
): Promise<Outcome> {
  signal?.throwIfAborted();
  const standard = interactive ? ['inherit', 2, 2] : ['ignore', 'pipe', 'pipe'];
  const result = await execa(tool, args, {
    env: bareEnvironment(),
    extendEnv: false,
    // execa takes any descriptor, though its types allow only the first few.
    stdio: [...standard, ...files.map(({ fd }) => fd)] as unknown as Options['stdio'],
    timeout: limitMs === NO_LIMIT ? undefined : limitMs,
    cancelSignal: signal,
    // By default execa ends a tool when this process exits or the output is long. A repair must survive both.
    cleanup: false,
    maxBuffer: Infinity,
    // execa's errors, and its log under NODE_DEBUG, hold the arguments and the output, which may be a key.
    reject: false,
    verbose: 'none',
  });
  if (result.isCanceled) signal?.throwIfAborted();
  if (result.timedOut)
    throw new Problem('timeout', `${tool} was stopped, unfinished after ${limitMs / 1000} s`);
  if (result.signal) throw new Error(`${tool} was killed with ${result.signal}`);
  if (result.code === 'ENOENT') throw notInstalled(tool);
  if (result.exitCode === undefined) throw new Error(`${tool} could not be started: ${result.code}`);
  const [stdout, stderr] = [textOf(result.stdout), textOf(result.stderr)];
  return { exitCode: result.exitCode, stdout, stderr, output: `${stdout}\n${stderr}`.trim() };
}

/** Runs a tool that must succeed. */
export async function run(tool: string, args: string[], limits: Limits): Promise<void> {
  const { exitCode, stderr } = await attempt(tool, args, limits);
  if (exitCode !== 0) throw new Error(`${tool} exited with ${exitCode}: ${stderr.trim().slice(-500)}`);
}

export interface Listeners {
  signal: AbortSignal;
  variables?: Record<string, string>;
  /** Each is given line after line. If one throws, the tool is stopped. */
  onStdout?: (line: string) => void;
  onStderr: (line: string) => void;
  /** Gets the output in place of `onStdout`: a descriptor, or a reader. */
  output?: number | ((stream: Readable) => Promise<void>);
}

/** Runs a tool that says much or works long, and that ends with this process. Gives its exit code. */
export async function follow(tool: string, args: string[], listeners: Listeners): Promise<number> {
  const { signal, variables, onStdout, onStderr, output } = listeners;
  signal.throwIfAborted();
  const objection = new AbortController();
  const cancelSignal = AbortSignal.any([signal, objection.signal]);
  const subprocess = execa(tool, args, {
    env: { ...bareEnvironment(), LC_ALL: 'C.UTF-8', ...variables },
    extendEnv: false,
    stdio: ['ignore', typeof output === 'number' ? output : 'pipe', 'pipe'] as unknown as Options['stdio'],
    cancelSignal,
    buffer: false,
    reject: false,
    verbose: 'none',
  });
  const object = (error: unknown): void => objection.abort(error);
  const listen = async (stream: Readable | null, listener?: (line: string) => void): Promise<void> => {
    // The rest is still read after an objection, so that the tool can end in good order.
    for await (const line of stream ? createInterface(stream) : [])
      await Promise.resolve(line).then(listener).catch(object);
  };
  const { stdout, stderr } = subprocess;
  const reading =
    typeof output === 'function' && stdout ? output(stdout).catch(object) : listen(stdout, onStdout);
  const [result] = await Promise.all([subprocess, reading, listen(stderr, onStderr)]);
  cancelSignal.throwIfAborted();
  if (result.code === 'ENOENT') throw notInstalled(tool);
  return (
    result.exitCode ?? Promise.reject(new Error(`${tool} was killed with ${result.signal ?? result.code}`))
  );
}

/** A path through one of this process's descriptors, as its children can use it. */
export function forChildren(path: string): string {
  return path.replace(/^\/proc\/self\//, `/proc/${process.pid}/`);
}

export function bareEnvironment(): { LC_ALL: string; PATH: string } {
  return { LC_ALL: 'C', PATH: `${process.env.PATH ?? ''}:/usr/sbin:/sbin` };
}

function textOf(output: unknown): string {
  return typeof output === 'string' ? output : '';
}

function notInstalled(tool: string): Problem {
  const debianPackage = packages[tool] ?? (tool.includes('xfs') ? 'xfsprogs' : 'e2fsprogs');
  return new Problem('unsupported', `${tool} is not installed: install the package ${debianPackage}`);
}
