import { messageOf } from './errors.ts';
import { log } from './log.ts';

export type OnFailure = (step: () => unknown) => void;

/**
 * Runs a set-up that can fail halfway. On failure the steps given to `onFailure` run in reverse.
 * A step that fails ends the unwinding, since the earlier ones may be unsafe without it.
 */
export async function withUndo<T>(setUp: (onFailure: OnFailure) => Promise<T>): Promise<T> {
  const steps: (() => unknown)[] = [];
  try {
    return await setUp((step) => steps.unshift(step));
  } catch (error) {
    try {
      for (const step of steps) await step();
    } catch (undoError) {
      log.warn(`could not clean up after "${messageOf(error)}": ${messageOf(undoError)}`);
    }
    throw error;
  }
}
