import { Cron } from 'croner';
import { Problem } from '../../base/errors.ts';
import { quote } from '../../base/text.ts';

export const DEFAULT_KEEP = 7;
const MAX_KEEP = 1000;
// The library also takes seconds, years, and a date for a single run.
const FORM = /^(@(hourly|daily|weekly|monthly)|([\w*,/-]{1,200} ){4}[\w*,/-]{1,200})$/;

/** Reads a cron expression of five fields, or a word such as `@daily`. Undefined for `off`. */
export function parseSchedule(field: string, text: string): string | undefined {
  const schedule = text.trim().toLowerCase().replace(/\s+/g, ' ');
  if (schedule === 'off') return undefined;
  if (FORM.test(schedule) && Number.isFinite(nextRunMs(schedule, 0))) return schedule;
  throw new Problem(
    'invalid',
    `${field} is ${quote(text)}, which names no time: write @hourly, @daily, @weekly, off, or a cron expression in UTC such as "30 3 * * *"`,
  );
}

/** Infinity for `all`. */
export function parseKeep(field: string, text: string): number {
  if (text.trim().toLowerCase() === 'all') return Infinity;
  const count = /^\d{1,4}$/.test(text.trim()) ? Number(text) : 0;
  if (count >= 1 && count <= MAX_KEEP) return count;
  throw new Problem('invalid', `${field} is ${quote(text)}: write a number from 1 to ${MAX_KEEP}, or all`);
}

/** The first time after `afterMs` that a schedule names, or Infinity. */
export function nextRunMs(schedule: string, afterMs: number): number {
  try {
    return new Cron(schedule, { utcOffset: 0 }).nextRun(new Date(afterMs))?.getTime() ?? Infinity;
  } catch {
    return Infinity;
  }
}
