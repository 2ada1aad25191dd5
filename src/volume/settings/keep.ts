// How much history a schedule keeps. The tiers mean what they do for `restic forget`.
import { Problem } from '../../base/errors.ts';
import { quote, suggest } from '../../base/text.ts';

const TIERS = ['last', 'hourly', 'daily', 'weekly', 'monthly', 'yearly'] as const;
type Tier = (typeof TIERS)[number];

/** For each tier, of how many of its latest periods the newest entry stays. */
export type Keep = Partial<Record<Tier, number>>;

export const KEEP_ALL: Keep = { last: Infinity };
export const DEFAULT_SNAPSHOT_KEEP = '7';
export const DEFAULT_BACKUP_KEEP = 'daily=7,weekly=4,monthly=6';
const MAX_COUNT = 1000;
const DAY_MS = 86_400_000;

/** Reads `7`, `all` or `daily=7,weekly=4`. */
export function parseKeep(field: string, text: string): Keep {
  const refuse = (fault: string): never => {
    throw new Problem('invalid', `${field} is ${quote(text)}: ${fault}`);
  };
  const usage = `write a number from 1 to ${MAX_COUNT}, all, or tiers such as daily=7,weekly=4`;
  const words = text.trim().toLowerCase();
  if (words === 'all') return KEEP_ALL;
  const keep: Keep = {};
  for (const part of (/^\d+$/.test(words) ? `last=${words}` : words).split(',')) {
    const [, name = '', count] = /^\s*([a-z]+)\s*=\s*(\d{1,4})\s*$/.exec(part) ?? refuse(usage);
    const tier =
      TIERS.find((one) => one === name) ??
      refuse(`there is no tier ${quote(name)}.${suggest(name, [...TIERS]) || ` Use ${TIERS.join(', ')}.`}`);
    if (tier in keep) refuse(`give ${tier} only once`);
    keep[tier] = Number(count);
  }
  const most = Math.max(...Object.values(keep));
  return most >= 1 && most <= MAX_COUNT ? keep : refuse(usage);
}

/** Those of `newestFirst` that no tier keeps. Days and hours are those of `timeZone`, and a week starts on Monday. */
export function findSurplus<T>(
  newestFirst: T[],
  timeOf: (entry: T) => string,
  { keep, timeZone }: { keep: Keep; timeZone: string },
): T[] {
  const periodsAt = periodsIn(timeZone);
  const periods = newestFirst.map((entry) => periodsAt(new Date(timeOf(entry))));
  const kept = new Set<number>();
  for (const tier of TIERS) {
    const seen = new Set<string | number>();
    for (const [index, period] of periods.entries()) {
      const key = tier === 'last' ? index : period[tier];
      if (seen.has(key) || seen.size >= (keep[tier] ?? 0)) continue;
      seen.add(key);
      kept.add(index);
    }
  }
  return newestFirst.filter((_, index) => !kept.has(index));
}

function periodsIn(timeZone: string): (time: Date) => Record<Exclude<Tier, 'last'>, string | number> {
  // Swedish writes a time as 2030-01-31 03:00:00.
  const format = new Intl.DateTimeFormat('sv', { timeZone, dateStyle: 'short', timeStyle: 'medium' });
  return (time) => {
    const text = format.format(time);
    const daily = text.slice(0, 10);
    // 1 January 1970 was a Thursday.
    const weekly = Math.floor((Date.parse(daily) / DAY_MS + 3) / 7);
    return { hourly: text.slice(0, 13), daily, weekly, monthly: text.slice(0, 7), yearly: text.slice(0, 4) };
  };
}
