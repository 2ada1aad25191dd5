import { labName } from './paths.ts';

/** Progress goes to stderr, because stdout belongs to the command's result. */
export function report(message: string): void {
  process.stderr.write(`lab${labName && ` ${labName}`}: ${message}\n`);
}

/** Runs slow work, and says when it starts and how it ends. */
export async function step<T>(title: string, work: () => Promise<T>): Promise<T> {
  const startedMs = performance.now();
  let outcome = 'FAILED';
  report(`${title} ...`);
  try {
    const result = await work();
    outcome = 'done';
    return result;
  } finally {
    report(`${title}: ${outcome} after ${Math.round((performance.now() - startedMs) / 1000)} s`);
  }
}
