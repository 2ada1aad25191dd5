/** What went wrong, as far as a caller must know to retry, give up or pick a status code. */
export const PROBLEM_KINDS = [
  'invalid', // the request is wrong, and stays wrong until someone edits it
  'range', // a size that cannot be served
  'missing',
  'exists', // something else is already there
  'busy', // another holder has it
  'denied',
  'unreachable',
  'timeout',
  'full',
  'unsupported', // the server or the host lacks something
  'damaged', // needs a person
] as const;
export type ProblemKind = (typeof PROBLEM_KINDS)[number];

/** An error whose message is written for the user: it names the cause and the fix, and holds no secret. */
export class Problem extends Error {
  readonly kind: ProblemKind;

  constructor(kind: ProblemKind, message: string, options?: ErrorOptions) {
    super(message, options);
    this.kind = kind;
  }
}

export function isProblem(error: unknown, ...kinds: ProblemKind[]): error is Problem {
  return error instanceof Problem && kinds.includes(error.kind);
}

/** The errno name of a failed system call, such as `ENOENT`. */
export function codeOf(error: unknown): string | undefined {
  const code = (error as { code?: unknown } | undefined)?.code;
  return typeof code === 'string' ? code : undefined;
}

export function hasCode(error: unknown, ...codes: string[]): boolean {
  return codes.includes(codeOf(error) ?? '');
}

/** Resolves to undefined where `work` fails with one of the errno `codes`. */
export async function unless<T>(codes: string[], work: Promise<T>): Promise<T | undefined> {
  try {
    return await work;
  } catch (error) {
    if (hasCode(error, ...codes)) return undefined;
    throw error;
  }
}

/** Whether `work` succeeds; false where it fails with one of the errno `codes`. */
export async function succeeds(codes: string[], work: Promise<unknown>): Promise<boolean> {
  return (await unless(codes, work.then(Boolean))) !== undefined;
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

/** Resolves to undefined where `work` meets one of these kinds of problem, which `onProblem` is told of. */
export async function unlessProblem<T>(
  kinds: ProblemKind[],
  work: Promise<T>,
  onProblem?: (problem: Problem) => void,
): Promise<T | undefined> {
  try {
    return await work;
  } catch (error) {
    if (!isProblem(error, ...kinds)) throw error;
    return void onProblem?.(error);
  }
}

/** Undefined where `parse` refuses its input. */
export function ifValid<T>(parse: () => T): T | undefined {
  try {
    return parse();
  } catch (error) {
    if (isProblem(error, 'invalid')) return undefined;
    throw error;
  }
}
