import { messageOf } from '../base/errors.ts';
import { measure } from '../base/metrics.ts';
import { NoAnswer } from '../kube/errors.ts';
import type { Subject } from '../kube/events.ts';
import { track } from './activities.ts';
import type { Context, Services } from './context.ts';

export interface Step<T> {
  perform: (context: Context, object: T) => Promise<void>;
  /** The reasons of the events that say that it is taking long, and that it failed. */
  slow: string;
  failed: string;
}

const FIRST_REPORT_MS = 5000;
const MAX_REPORT_MS = 120_000;

/** Runs a step, and tells the object's events of its progress and its failure. */
export async function perform<T>(
  services: Services,
  name: string,
  step: Step<T>,
  object: T,
  subject: Subject,
  signal: AbortSignal,
): Promise<void> {
  let activity = '';
  let timer: NodeJS.Timeout;
  const reportAfter = (waitMs: number): void => {
    timer = setTimeout(() => {
      if (activity) void services.events.record(subject, 'Normal', step.slow, `still ${activity}`);
      reportAfter(Math.min(waitMs * 2, MAX_REPORT_MS));
    }, waitMs);
  };
  reportAfter(FIRST_REPORT_MS);
  try {
    await track(name, subject, signal, (tracked) => {
      const report = (text: string): void => void (activity = tracked.message = text);
      return measure(name, () => step.perform({ ...services, progress: { signal, report } }, object));
    });
  } catch (error) {
    if (signal.aborted) throw error;
    await (error instanceof NoAnswer
      ? services.events.record(subject, 'Normal', step.slow, `tries again, since ${error.message}`)
      : services.events.record(subject, 'Warning', step.failed, messageOf(error)));
    throw error;
  } finally {
    clearTimeout(timer!);
  }
}
