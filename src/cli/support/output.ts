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
  const lineOf = (row: string[]): string =>
    row
      .map((cell, column) => cell.padEnd(widths[column] ?? 0))
      .join('  ')
      .trimEnd();
  console.log(rows.map(lineOf).join('\n'));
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
