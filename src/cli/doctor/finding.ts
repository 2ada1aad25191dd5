import { messageOf } from '../../base/errors.ts';

export interface Finding {
  check: string;
  /** `warn` works but costs space or speed; `fail` does not work. */
  status: 'ok' | 'warn' | 'fail';
  detail: string;
  remedy?: string;
}

export type Result = Omit<Finding, 'check'>;
export type Report = (finding: Finding) => void;

export function ok(detail: string): Result {
  return { status: 'ok', detail };
}

export function warning(detail: string, remedy: string): Result {
  return { status: 'warn', detail, remedy };
}

export function failure(detail: string, remedy?: string): Result {
  return { status: 'fail', detail, remedy };
}

/** Runs one check, and returns whether later ones can build on it. loopnas's errors carry their own remedy. */
export async function check(
  report: Report,
  name: string,
  attempt: () => Result | Promise<Result>,
): Promise<boolean> {
  let result: Result;
  try {
    result = await attempt();
  } catch (error) {
    result = failure(messageOf(error));
  }
  report({ check: name, ...result });
  return result.status !== 'fail';
}
