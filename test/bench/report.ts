import { formatBytes } from '../../src/base/quantity.ts';
import { targets } from './targets.ts';

const round = (number) => Number(number.toPrecision(3));

/** Each key has its worst case, and `cases` has them all. */
export function toJson(cases) {
  return { ...Object.fromEntries(worstOf(cases).map(({ key, value }) => [key, round(value)])), cases };
}

/** A row that does not depend on the disk stands under the first profile. */
export function toTable(cases) {
  const columns = [...new Set(cases.filter(({ profile }) => profile).map(placeOf))];
  for (const one of cases)
    if (!columns.some((column) => column.startsWith(placeOf(one)))) columns.push(placeOf(one));
  const columnOf = (one) => columns.find((column) => column.startsWith(placeOf(one)));
  const rows = worstOf(cases).map(({ key, value }) => {
    const { least = -Infinity, most = Infinity } = targets[key];
    const target = most === Infinity ? `≥ ${least}` : `≤ ${most}`;
    const cells = columns.map((column) => cases.find((one) => one.key === key && columnOf(one) === column));
    return [
      `\`${key}\``,
      `${target}, ${value >= least && value <= most ? 'met' : '**missed**'}`,
      ...cells.map((one) => (one ? figureOf(one) : '')),
    ];
  });
  const head = ['Key', 'Target', ...columns];
  return [head, head.map(() => '---'), ...rows].map((cells) => `| ${cells.join(' | ')} |`).join('\n');
}

export function describeCase(one) {
  const samples = [one.ours, one.baseline].filter(Boolean).map(describeSample);
  return [`${one.key} ${figureOf(one)} on ${placeOf(one)}`, ...samples].join('; ');
}

function figureOf({ value, low, high }) {
  return `${round(value)}${round(low) === round(high) ? '' : ` (${round(low)}–${round(high)})`}`;
}

function placeOf({ kernel, profile = '' }) {
  return `${kernel}, ${profile}`;
}

function describeSample({ seconds, requests, bytes, flushes, busy }) {
  return `${round(seconds)} s, ${round(requests)} requests, ${formatBytes(bytes)}, ${round(flushes)} flushes, ${Math.round(100 * busy)}% CPU`;
}

function worstOf(cases) {
  return Object.keys(targets).flatMap((key) => {
    const sign = 'least' in targets[key] ? 1 : -1;
    const all = cases.filter((each) => each.key === key);
    return all.sort((a, b) => sign * (a.value - b.value)).slice(0, 1);
  });
}
