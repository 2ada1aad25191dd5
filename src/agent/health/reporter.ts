import { log } from '../../base/log.ts';
import { REPORT_INTERVAL_MS, REPORT_MESSAGE, type StoppedVolume } from './stop-report.ts';

/** Writes the line of stop-report.ts when it changes, and repeats it for a controller that starts later. */
export class StopReporter {
  // The controller needs it whatever --log-level says.
  readonly #log = log.child({}, { level: 'warn' });
  #last = { text: '[]', atMs: 0 };

  report(stopped: StoppedVolume[]): void {
    const text = JSON.stringify(stopped);
    const isDue = stopped.length > 0 && performance.now() - this.#last.atMs >= REPORT_INTERVAL_MS;
    if (text === this.#last.text && !isDue) return;
    this.#last = { text, atMs: performance.now() };
    this.#log.warn({ stopped }, REPORT_MESSAGE);
  }
}
