import { Cron } from 'croner';
import { Problem } from '../../base/errors.ts';
import { quote } from '../../base/text.ts';

// The library also takes seconds, years, and a date for a single run.
const FORM = /^(@(hourly|daily|weekly|monthly|yearly|annually)|([\w*,/-]{1,200} ){4}[\w*,/-]{1,200})$/;
const ZONE = /^(?:cron_)?tz=(\S*) ?/i;

/** Reads a cron expression of five fields, or a word such as `@daily`, with or without a time zone. Undefined for `off`. */
export function parseSchedule(field: string, text: string): string | undefined {
  const words = text.trim().replace(/\s+/g, ' ');
  if (words.toLowerCase() === 'off') return undefined;
  const zone = ZONE.exec(words)?.[1];
  if (zone !== undefined && !isZone(zone))
    throw new Problem(
      'invalid',
      `${field} has the time zone ${quote(zone)}, which is unknown: write one such as CRON_TZ=Europe/Berlin`,
    );
  const times = words.replace(ZONE, '').toLowerCase().replace('@midnight', '@daily');
  const schedule = zone ? `CRON_TZ=${zone} ${times}` : times;
  if (FORM.test(times) && Number.isFinite(nextRunMs(schedule, 0))) return schedule;
  throw new Problem(
    'invalid',
    `${field} is ${quote(text)}, which names no time: write @hourly, @daily, @weekly, off, or a cron expression such as "CRON_TZ=Europe/Berlin 30 3 * * *"`,
  );
}

export function zoneOf(schedule: string): string {
  return ZONE.exec(schedule)?.[1] ?? 'UTC';
}

/** The first time after `afterMs` that a schedule names, or Infinity. */
export function nextRunMs(schedule: string, afterMs: number): number {
  const timezone = ZONE.exec(schedule)?.[1];
  try {
    const cron = new Cron(schedule.replace(ZONE, ''), timezone ? { timezone } : { utcOffset: 0 });
    return cron.nextRun(new Date(afterMs))?.getTime() ?? Infinity;
  } catch {
    return Infinity;
  }
}

function isZone(timeZone: string): boolean {
  try {
    return Boolean(new Intl.DateTimeFormat('en', { timeZone }));
  } catch {
    return false;
  }
}
