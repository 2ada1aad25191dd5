import type { KubeClient } from '../../kube/client.ts';
import type { Events, Subject } from '../../kube/events.ts';
import type { ReplacementBackoff } from './backoff.ts';

/** What one attempt at healing works with. */
export interface HealingContext {
  client: KubeClient;
  events: Events;
  replacesPods: boolean;
  backoff: ReplacementBackoff;
  /** Records a warning, unless an earlier attempt at the same task has done so lately. */
  warn: (subjects: Subject[], reason: string, message: string) => Promise<void>;
  signal: AbortSignal;
}
