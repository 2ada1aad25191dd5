import { execa } from 'execa';
import { Problem } from '../base/errors.ts';

export interface Outcome {
  exitCode: number;
  /** Stdout and stderr together. */
  output: string;
}

interface RunOptions {
  input?: string;
  /** Leaves the terminal to the tool, for one that asks questions or shows progress. */
  interactive?: boolean;
}

/** Runs a tool with no shell and a bare environment, and leaves its exit code to the caller. */
export async function attempt(tool: string, args: string[], options: RunOptions = {}): Promise<Outcome> {
  const result = await execa(tool, args, {
    env: { LC_ALL: 'C', PATH: `${process.env.PATH ?? ''}:/usr/sbin:/sbin` },
    extendEnv: false,
    reject: false,
    ...(options.interactive ? { stdio: ['inherit', 2, 2] } : { input: options.input ?? '' }),
  });
  if (result.code === 'ENOENT') {
    const debianPackage = tool.includes('xfs') ? 'xfsprogs' : 'e2fsprogs';
    throw new Problem('unsupported', `${tool} is not installed: install the package ${debianPackage}`);
  }
  if (result.exitCode === undefined) throw new Error(result.shortMessage);
  const output = [result.stdout, result.stderr].filter((part) => typeof part === 'string').join('\n');
  return { exitCode: result.exitCode, output: output.trim() };
}

/** Runs a tool that must succeed. */
export async function run(tool: string, args: string[], options?: RunOptions): Promise<string> {
  const { exitCode, output } = await attempt(tool, args, options);
  if (exitCode !== 0) throw new Error(`${tool} exited with ${exitCode}: ${output.slice(-500)}`);
  return output;
}
