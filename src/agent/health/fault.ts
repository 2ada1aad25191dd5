import type { StopCause } from './stop-report.ts';

/** The condition of a mount whose I/O fails. */
export interface Stop {
  state: 'fenced' | 'failed';
  cause: StopCause;
  message: string;
}

/** What can be wrong with a mount. While its server is `away`, its I/O waits and does not fail. */
export type Fault = Stop | { state: 'away'; message: string };

export function loginRefused(source: string): Stop {
  const message = `${source} now refuses the login with which the volume was mounted.`;
  return { state: 'failed', cause: 'login', message };
}
