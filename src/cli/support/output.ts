import { Option } from 'commander';
import { unattended, type Progress } from '../../base/time.ts';
import type { ScanOptions } from '../../volume/scan.ts';

const PROGRESS_MS = 2000;

export function outputOption(usual = 'table'): Option {
  return new Option('-o, --output <format>').choices([usual, 'json']).default(usual);
}

export function printJson(value: unknown): void {
  console.log(JSON.stringify(value, undefined, 2));
}

/** Left-aligned columns, as kubectl prints them. */
export function printTable(rows: string[][]): void {
  const widthOf = (column: number): number => Math.max(...rows.map((row) => row[column]?.length ?? 0));
  const widths = (rows[0] ?? []).map((_, column) => widthOf(column));
  for (const row of rows)
    console.log(
      row
        .map((cell, column) => cell.padEnd(widths[column] ?? 0))
        .join('  ')
        .trimEnd(),
    );
}

/** How long ago a time was, in one rough unit. */
export function formatAge(time: string): string {
  const seconds = Math.max(0, Date.now() - Date.parse(time)) / 1000;
  const [unit = 's', size = 1] =
    Object.entries({ d: 86_400, h: 3600, m: 60 }).find(([, each]) => seconds >= 2 * each) ?? [];
  return `${Math.floor(seconds / size)}${unit}`;
}

export function warn(message: string): void {
  console.error(`warning: ${message}`);
}

/** Says on stderr what is going on, once the work has taken a while. */
export function showProgress(): Progress {
  let shownMs = performance.now();
  const report = (activity: string): void => {
    if (performance.now() - shownMs < PROGRESS_MS) return;
    shownMs = performance.now();
    console.error(`${activity} ...`);
  };
  return { ...unattended, report };
}

/** For a search of a whole source. */
export function scanning(): ScanOptions {
  return { progress: showProgress(), warn };
}
