import type { Options, ResultPromise } from 'execa';
import { inLab } from '../network/namespace.ts';

/** Runs kubectl as the cluster's admin. */
export function kubectl<O extends Options = Record<never, never>>(
  args: readonly string[],
  options?: O,
): ResultPromise<O> {
  return inLab(['kubectl', ...args], options);
}

/** Runs helm as the cluster's admin. */
export function helm<O extends Options = Record<never, never>>(
  args: readonly string[],
  options?: O,
): ResultPromise<O> {
  return inLab(['helm', ...args], options);
}
