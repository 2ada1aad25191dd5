import { expect, test } from 'vitest';
import { findSurplus, parseKeep } from '../../../../src/volume/settings/keep.ts';
import { parseClass } from '../../../../src/volume/settings/parameters.ts';
import { nextRunMs, parseSchedule } from '../../../../src/volume/settings/schedule.ts';
import { fc } from '../../seeded.ts';

const policiesOf = (parameters) =>
  parseClass({ source: '//nas/a', ...parameters }, [], { pvName: 'pv' }).policies;

test.for([
  ['7', { last: 7 }],
  ['daily=7,weekly=4', { daily: 7, weekly: 4 }],
  [' Daily=7, weekly = 4\n', { daily: 7, weekly: 4 }],
  ['last=0,yearly=2', { last: 0, yearly: 2 }],
])('keep %j is understood', ([text, keep]) => expect(parseKeep('it', text)).toEqual(keep));

test.for([
  ['0', 'from 1 to 1000'],
  ['', 'from 1 to 1000'],
  ['daily=0', 'from 1 to 1000'],
  ['daily=7,', 'from 1 to 1000'],
  ['daily=-1', 'from 1 to 1000'],
  ['dayly=7', 'Did you mean "daily"'],
  ['daily=7,daily=1', 'only once'],
])('keep %j is refused in a class', ([text, advice]) => {
  for (const key of ['snapshotKeep', 'backupKeep'])
    expect(() => policiesOf({ backupSecret: 'a', [key]: text })).toThrow(
      new RegExp(`^parameter ${key} is "${text}".*${advice}`),
    );
});

test('a backupSecret alone gives daily backups in tiers, and the other two need it', () => {
  expect(policiesOf({ backupSecret: 'apps/restic' }).backup).toEqual({
    secret: 'apps/restic',
    schedule: '@daily',
    keep: 'daily=7,weekly=4,monthly=6',
  });
  expect(policiesOf({ backupSchedule: 'off' })).not.toHaveProperty('backup');
  expect(() => policiesOf({ backupSchedule: '@daily' })).toThrow('backupSecret is not');
  expect(() => policiesOf({ backupSecret: 'a/b/c' })).toThrow('parameter backupSecret is "a/b/c"');
});

const HOUR_MS = 3_600_000;
const histories = fc
  .uniqueArray(fc.nat(24 * 800), { minLength: 1, maxLength: 60 })
  .map((hours) =>
    hours.sort((a, b) => b - a).map((hour) => new Date(Date.UTC(2030, 0) + hour * HOUR_MS).toISOString()),
  );
const keeps = fc.dictionary(
  fc.constantFrom('last', 'hourly', 'daily', 'weekly', 'monthly', 'yearly'),
  fc.integer({ min: 1, max: 5 }),
  { minKeys: 1 },
);
const kept = (times, keep, timeZone = 'UTC') => {
  const surplus = findSurplus(times, (time) => time, { keep, timeZone });
  return times.filter((time) => !surplus.includes(time));
};

test('tiers keep the newest, no more than they add up to, and the same whether they are applied once or after each run', () => {
  fc.assert(
    fc.property(
      histories,
      keeps,
      fc.constantFrom('UTC', 'Europe/Berlin', 'Pacific/Chatham'),
      (times, keep, zone) => {
        const atOnce = kept(times, keep, zone);
        expect(atOnce[0]).toBe(times[0]);
        expect(atOnce.length).toBeLessThanOrEqual(Object.values(keep).reduce((sum, count) => sum + count));
        expect(times.reduceRight((left, time) => kept([time, ...left], keep, zone), [])).toEqual(atOnce);
      },
    ),
    { numRuns: 40 },
  );
});

test("a day and a week end where the schedule's time zone says", () => {
  const [monday, sundayNight, sunday] = ['2030-01-07T09:00Z', '2030-01-06T23:30Z', '2030-01-06T09:00Z'];
  for (const keep of [{ daily: 2 }, { weekly: 2 }]) {
    expect(kept([monday, sundayNight, sunday], keep)).toEqual([monday, sundayNight]);
    expect(kept([monday, sundayNight, sunday], keep, 'Europe/Berlin')).toEqual([monday, sunday]);
  }
});

test.for([
  ['CRON_TZ=Europe/Berlin 0 3 * * *', '2030-01-03T02:00'],
  ['TZ=America/New_York  @midnight', '2030-01-03T05:00'],
  ['@midnight', '2030-01-03T00:00'],
  ['0 3 * * SUN', '2030-01-06T03:00'],
])('the schedule %j runs next at %s UTC', ([text, next]) => {
  expect(nextRunMs(parseSchedule('it', text), Date.parse('2030-01-02T12:03Z'))).toBe(Date.parse(`${next}Z`));
});

test('an unknown time zone is named', () => {
  expect(() => parseSchedule('it', 'CRON_TZ=Europe/Berln @daily')).toThrow('the time zone "Europe/Berln"');
});

test.for(['2030-03-29', '2030-10-25'])(
  'a daily schedule runs once on each day after %s, though the clocks change',
  (from) => {
    const dayIn = (ms) => new Date(ms).toLocaleDateString('sv', { timeZone: 'Europe/Berlin' });
    for (const time of ['0 2', '30 2', '0 3']) {
      for (const tookMs of [1000, 0.6 * HOUR_MS]) {
        const schedule = parseSchedule('it', `CRON_TZ=Europe/Berlin ${time} * * *`);
        let atMs = Date.parse(`${from}T12:00Z`);
        const days = [1, 2, 3, 4].map(() => dayIn((atMs = nextRunMs(schedule, atMs + tookMs))));
        expect(days).toEqual(
          [1, 2, 3, 4].map((day) => dayIn(Date.parse(`${from}T12:00Z`) + day * 24 * HOUR_MS)),
        );
      }
    }
  },
);
