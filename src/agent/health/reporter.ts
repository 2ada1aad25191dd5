import { log } from '../../base/log.ts';
import { readMountTable } from '../../linux/mount-table.ts';
import { mountsOf, type Attachment } from '../devices/attachments.ts';
import type { Stop } from './condition.ts';
import { REPORT_INTERVAL_MS, REPORT_MESSAGE, userAt, type StoppedVolume } from './stop-report.ts';

/** Writes the line of stop-report.ts when it changes, and repeats it for a controller that starts later. */
export class StopReporter {
  // The controller needs it whatever --log-level says.
  readonly #log = log.child({}, { level: 'warn' });
  #last = { text: '[]', atMs: 0 };

  report(stops: { attachment: Attachment; stop: Stop }[]): void {
    const table = stops.length > 0 ? readMountTable() : [];
    const stopped = stops
      .map(({ attachment, stop: { cause, message } }): StoppedVolume => {
        const users = mountsOf(attachment, table).flatMap(({ path }) => userAt(path) ?? []);
        return { holderId: attachment.holderId, cause, message, users };
      })
      .filter(({ users }) => users.length > 0);
    const text = JSON.stringify(stopped);
    const isDue = stopped.length > 0 && performance.now() - this.#last.atMs >= REPORT_INTERVAL_MS;
    if (text === this.#last.text && !isDue) return;
    this.#last = { text, atMs: performance.now() };
    this.#log.warn({ stopped }, REPORT_MESSAGE);
  }
}
