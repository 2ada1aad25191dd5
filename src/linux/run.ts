// Node's own `spawn` is enough here. Loading execa took 2 MiB of each workload.
import { spawn, type StdioOptions } from 'node:child_process';
import { once } from 'node:events';
import type { FileHandle } from 'node:fs/promises';
import type { Readable } from 'node:stream';
import { text } from 'node:stream/consumers';
import { hasCode, Problem } from '../base/errors.ts';

export interface Outcome {
  exitCode: number;
  /** Stdout and stderr together. */
  output: string;
}

const packages: Record<string, string> = { nft: 'nftables', cryptsetup: 'cryptsetup-bin' };

/** Runs a tool, and leaves its exit code to the caller. `interactive` gives it the terminal, for questions or progress. */
export function attempt(tool: string, args: string[], { interactive = false } = {}): Promise<Outcome> {
  return start(tool, args, interactive ? ['inherit', 2, 2] : ['ignore', 'pipe', 'pipe']);
}

/** Runs a tool that must succeed. Only stderr is kept, since each pipe adds to the time of every claim. */
export async function run(tool: string, args: string[]): Promise<void> {
  const { exitCode, output } = await start(tool, args, ['ignore', 'ignore', 'pipe']);
  if (exitCode !== 0) throw new Error(`${tool} exited with ${exitCode}: ${output.slice(-500)}`);
}

/** The same as `attempt`, for a tool that finds `files` at /dev/fd/3 and on. */
export function attemptWith(
  tool: string,
  args: string[],
  files: FileHandle[],
): Promise<Outcome & { stdout: string }> {
  return start(tool, args, ['ignore', 'pipe', 'pipe', ...files.map(({ fd }) => fd)]);
}

/** With no shell, and a bare environment. */
async function start(
  tool: string,
  args: string[],
  stdio: StdioOptions,
): Promise<Outcome & { stdout: string }> {
  const env = { LC_ALL: 'C', PATH: `${process.env.PATH ?? ''}:/usr/sbin:/sbin` };
  const child = spawn(tool, args, { env, stdio });
  const [stdout, stderr] = await Promise.all([
    textOf(child.stdout),
    textOf(child.stderr),
    once(child, 'close'),
  ]).catch((error: unknown) => {
    throw hasCode(error, 'ENOENT') ? notInstalled(tool) : error;
  });
  if (child.exitCode === null) throw new Error(`${tool} was killed with ${child.signalCode}`);
  return { exitCode: child.exitCode, output: `${stdout}\n${stderr}`.trim(), stdout };
}

async function textOf(stream: Readable | null): Promise<string> {
  return stream ? (await text(stream)).replace(/\n$/, '') : '';
}

function notInstalled(tool: string): Problem {
  const debianPackage = packages[tool] ?? (tool.includes('xfs') ? 'xfsprogs' : 'e2fsprogs');
  return new Problem('unsupported', `${tool} is not installed: install the package ${debianPackage}`);
}
