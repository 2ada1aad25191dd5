import type { FileHandle } from 'node:fs/promises';
import type { Options } from 'execa';
import { Problem } from '../base/errors.ts';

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
  return start(tool, args, ['ignore', 'pipe', 'pipe', ...files.map(({ fd }) => fd)] as Options['stdio']);
}

/** With no shell, and a bare environment. */
async function start(
  tool: string,
  args: string[],
  stdio: Options['stdio'],
): Promise<Outcome & { stdout: string }> {
  // Loaded late, since most agents never run a tool.
  const { execa } = await import('execa');
  const result = await execa(tool, args, {
    env: { LC_ALL: 'C', PATH: `${process.env.PATH ?? ''}:/usr/sbin:/sbin` },
    extendEnv: false,
    reject: false,
    stdio,
  });
  if (result.code === 'ENOENT') {
    const debianPackage = packages[tool] ?? (tool.includes('xfs') ? 'xfsprogs' : 'e2fsprogs');
    throw new Problem('unsupported', `${tool} is not installed: install the package ${debianPackage}`);
  }
  if (result.exitCode === undefined) throw new Error(result.shortMessage);
  const output = [result.stdout, result.stderr].filter((part) => typeof part === 'string').join('\n');
  return { exitCode: result.exitCode, output: output.trim(), stdout: String(result.stdout) };
}
