// How the command and the page word the same things.
import { fractionOf, type Amounts } from '../base/fill.ts';
import { formatBytes } from '../base/quantity.ts';
import { shellWord } from '../base/text.ts';

export const NONE = '-';

/** How long ago a time was, in one rough unit. */
export function formatAge(time: string): string {
  const seconds = Math.max(0, Date.now() - Date.parse(time)) / 1000;
  const [unit = 's', size = 1] =
    Object.entries({ d: 86_400, h: 3600, m: 60 }).find(([, each]) => seconds >= 2 * each) ?? [];
  return `${Math.floor(seconds / size)}${unit}`;
}

export function ago(time: string | null | undefined): string {
  return time ? `${formatAge(time)} ago` : NONE;
}

export function size(bytes: number | null | undefined): string {
  return typeof bytes === 'number' ? formatBytes(bytes) : NONE;
}

export function percent(amounts: Amounts | undefined): string {
  return amounts ? `${Math.round(fractionOf(amounts) * 100)}%` : NONE;
}

export function countOf(count: number, noun: string): string {
  return `${count} ${noun}${count === 1 ? '' : 's'}`;
}

export function headline(problems: number): string {
  return problems === 0
    ? 'All is well.'
    : `${countOf(problems, 'problem')} ${problems === 1 ? 'needs' : 'need'} you.`;
}

/** A line for a shell. Names come from users and from shares, so none may be more than one word. */
export function kubectl(...words: string[]): string {
  return ['kubectl', ...words.map((word) => (/^[\w@%+=:,./-]+$/.test(word) ? word : shellWord(word)))].join(
    ' ',
  );
}

export function loopnas(...words: string[]): string {
  return kubectl('loopnas', ...words);
}
