import { formatBytes } from '../../src/base/quantity.ts';

export const targets = {
  smallFiles: { least: 6 },
  sequentialWrite: { least: 0.5 },
  sequentialRead: { least: 0.8 },
  randomRead: { least: 0.8 },
  syncRequests: { most: 3.1 },
  sqlite: { least: 1.3 },
  encryption: { least: 0.9 },
  snapshotPause: { most: 2 },
  snapshotPauseSmall: { most: 2 },
  snapshotCopy: { most: 1.5 },
  backupFirst: { most: 1.3 },
  backupRead: { most: 5 },
  backupSent: { most: 3 },
  backupPause: { most: 2 },
  backupTimeGrowth: { most: 1 },
  backupMemoryGrowth: { most: 1 },
  moveDowntime: { most: 0.2 },
  emptyMiB: { most: 1 },
  provision: { most: 2.5, mostRequests: 45 },
  mount: { most: 2, mostRequests: 45 },
  mountStorm: { most: 15 },
  scale: { most: 1.2 },
  controllerMiB: { most: 150 },
  agentMiB: { most: 110 },
};

const round = (number) => Number(number.toPrecision(3));

/** Each key has its worst case, and `cases` has them all. */
export function toJson(cases) {
  return { ...Object.fromEntries(worstOf(cases).map(({ key, value }) => [key, round(value)])), cases };
}

export function toTable(cases) {
  const rows = worstOf(cases).map((worst) => {
    const { least = -Infinity, most = Infinity, mostRequests } = targets[worst.key];
    const judge = (target, isMet) => `${target}, ${isMet ? 'met' : '**missed**'}`;
    const verdicts = [
      judge(most === Infinity ? `≥ ${least}` : `≤ ${most}`, worst.value >= least && worst.value <= most),
    ];
    const all = casesOf(cases, worst.key);
    if (mostRequests)
      verdicts.push(
        judge(
          `≤ ${mostRequests} requests`,
          all.every(({ ours }) => ours.requests <= mostRequests),
        ),
      );
    const [figure, ...rest] = describeCase(worst);
    return [`\`${worst.key}\``, verdicts.join('; '), figure, round(all.at(-1).value), ...rest];
  });
  const head = [
    'Key',
    'Target',
    'Worst case (range)',
    'Best case',
    'Worst on',
    'loopnas there',
    'Baseline there',
  ];
  return [head, head.map(() => '---'), ...rows].map((cells) => `| ${cells.join(' | ')} |`).join('\n');
}

export function describeCase({ node, delayMs, value, low, high, ours, baseline, lateCalls }) {
  const range = round(low) === round(high) ? '' : ` (${round(low)}–${round(high)})`;
  return [
    `${round(value)}${range}${lateCalls ? `, with ${lateCalls} calls that timed out` : ''}`,
    `${node}, ${delayMs} ms`,
    describeSample(ours),
    describeSample(baseline),
  ];
}

function describeSample(sample) {
  return sample
    ? `${round(sample.seconds)} s, ${round(sample.requests)} requests, ${formatBytes(sample.bytes)}`
    : '';
}

/** Worst first. */
function casesOf(cases, key) {
  const sign = 'least' in targets[key] ? 1 : -1;
  return cases.filter((each) => each.key === key).sort((a, b) => sign * (a.value - b.value));
}

function worstOf(cases) {
  return Object.keys(targets).flatMap((key) => casesOf(cases, key).slice(0, 1));
}
