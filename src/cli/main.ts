import { Command } from 'commander';
import manifest from '../../package.json' with { type: 'json' };
import { messageOf } from '../base/errors.ts';
import { completeArguments } from './support/arguments.ts';

const commands: Record<string, () => Promise<{ command: Command }>> = {
  controller: () => import('./controller.ts'),
  agent: () => import('./agent.ts'),
  mover: () => import('./mover.ts'),
  status: () => import('./status.ts'),
  ui: () => import('./ui.ts'),
  doctor: () => import('./doctor.ts'),
  ls: () => import('./ls.ts'),
  stat: () => import('./stat.ts'),
  fsck: () => import('./fsck.ts'),
  snapshot: () => import('./snapshot.ts'),
  backup: () => import('./backup.ts'),
  files: () => import('./files.ts'),
  move: () => import('./move.ts'),
  rekey: () => import('./rekey.ts'),
  trash: () => import('./trash.ts'),
  undelete: () => import('./undelete.ts'),
  restore: () => import('./restore.ts'),
  import: () => import('./import.ts'),
};

const program = new Command('loopnas').description(manifest.description).version(manifest.version);
const [, , name = ''] = process.argv;
// The workloads stay small by loading their own code alone.
const wanted = Object.entries(commands).filter(
  ([candidate]) => candidate === name || !Object.hasOwn(commands, name),
);
for (const [, load] of name === '--version' ? [] : wanted) program.addCommand((await load()).command);

try {
  await program.parseAsync(await completeArguments(program, process.argv.slice(2)), { from: 'user' });
} catch (error) {
  // A stack helps only with a mistake in loopnas itself.
  const isBug = [TypeError, RangeError, ReferenceError].some((kind) => error instanceof kind);
  console.error(`loopnas: ${isBug ? (error as Error).stack : messageOf(error)}`);
  process.exitCode = 1;
}
