// What this process is doing, and what it has failed at and will try again.
import { messageOf } from '../base/errors.ts';
import { NoAnswer } from '../kube/errors.ts';
import type { Subject } from '../kube/events.ts';

export interface Activity {
  task: string;
  kind: Subject['kind'];
  namespace?: string;
  name: string;
  /** How far it has come, or why it failed. */
  message: string;
  sinceMs: number;
}

const running = new Set<Activity>();
const failed = new Map<string, { activity: Activity; signal: AbortSignal }>();

/** A failure stands until the same work succeeds, or `signal` says that nobody wants it any more. */
export async function track(
  task: string,
  { kind, metadata: { namespace, name = '', uid } = {} }: Subject,
  signal: AbortSignal,
  work: (activity: Activity) => Promise<void>,
): Promise<void> {
  const key = `${task} ${kind} ${uid}`;
  const activity = { task, kind, namespace, name, message: '', sinceMs: Date.now() };
  running.add(activity);
  try {
    await work(activity);
    failed.delete(key);
  } catch (error) {
    forgetUnwanted();
    if (!signal.aborted && !(error instanceof NoAnswer))
      failed.set(key, { activity: { ...activity, message: messageOf(error) }, signal });
    throw error;
  } finally {
    running.delete(activity);
  }
}

export function listActivities(): { running: Activity[]; failed: Activity[] } {
  forgetUnwanted();
  return { running: [...running], failed: [...failed.values()].map(({ activity }) => activity) };
}

function forgetUnwanted(): void {
  for (const [key, { signal }] of failed) if (signal.aborted) failed.delete(key);
}
