import { status } from '@grpc/grpc-js';
import type * as z from 'zod';
import { Problem, type ProblemKind } from '../base/errors.ts';

type Method = (request: unknown) => Promise<object | void> | object;

export interface Service {
  /** The full name in the .proto file. */
  name: string;
  methods: Record<string, Method>;
}

/** For the conditions to which the specification gives a code of their own. */
class StatusError extends Error {
  readonly status: status;

  constructor(code: status, message: string) {
    super(message);
    this.status = code;
  }
}

const statusByKind: Record<ProblemKind, status> = {
  invalid: status.INVALID_ARGUMENT,
  range: status.OUT_OF_RANGE,
  missing: status.NOT_FOUND,
  exists: status.ALREADY_EXISTS,
  busy: status.FAILED_PRECONDITION,
  denied: status.PERMISSION_DENIED,
  unreachable: status.UNAVAILABLE,
  timeout: status.DEADLINE_EXCEEDED,
  full: status.RESOURCE_EXHAUSTED,
  unsupported: status.FAILED_PRECONDITION,
  damaged: status.FAILED_PRECONDITION,
};

export function statusOf(error: unknown): status {
  if (error instanceof StatusError) return error.status;
  if (!(error instanceof Problem)) return status.INTERNAL;
  // A refusal by the mount itself is about who we are, not about what we may do.
  const isLogin =
    error.kind === 'denied' && (error.cause as { syscall?: string } | undefined)?.syscall === 'fsconfig';
  return isLogin ? status.UNAUTHENTICATED : statusByKind[error.kind];
}

/** A method whose request is checked first. A fault names the field as the specification spells it. */
export function method<S extends z.ZodType>(
  schema: S,
  handle: (request: z.output<S>) => ReturnType<Method>,
): Method {
  return (request) => {
    const result = schema.safeParse(request);
    if (result.success) return handle(result.data);
    const [issue] = result.error.issues;
    const field = issue?.path.join('.').replace(/[A-Z]/g, (letter) => `_${letter.toLowerCase()}`);
    throw new Problem('invalid', `${field} ${issue?.message}`);
  };
}

/** Answers ABORTED to a second call for something that has one in flight. */
export class InFlight {
  readonly #keys = new Set<string>();

  async run<T>(key: string, work: () => Promise<T>): Promise<T> {
    if (this.#keys.has(key))
      throw new StatusError(status.ABORTED, 'another call for this volume is still in flight');
    this.#keys.add(key);
    try {
      return await work();
    } finally {
      this.#keys.delete(key);
    }
  }
}

export function rpcCapabilities(...types: string[]): object {
  return { capabilities: types.map((type) => ({ rpc: { type } })) };
}
